"""Points on a manifold that is itself being trained, such as a ball whose curvature is a parameter.

When the manifold changes, its points are carried onto the new one. That move changes the loss too,
so it counts in the gradient of the parameters that cause it.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import Array

from riemax._core.tree import Tree, cast_like, eps
from riemax.manifolds import Hyperboloid, PoincareBall
from riemax.optim._layout import Layout

# Takes the arrays of a tangent vector along with its point.
Carry: TypeAlias = Callable[[Sequence[Array]], list[Array]]


def count_the_carry(points: Sequence[Layout], params: Tree, grads: Tree) -> Tree:
    """The gradient of the loss, if points follow their manifolds and do not keep their arrays."""
    learned = [layout for layout in points if layout.source is not None]
    if not learned:
        return grads
    leaves, (gradients, structure) = jax.tree.leaves(params), jax.tree.flatten(grads)

    def carry(layout: Layout, params: Tree) -> Tree:
        x = layout.read(leaves[layout.span])
        return layout.at(params).manifold._carry_from(layout.manifold, x)

    _, pull_back = jax.vjp(lambda params: [carry(layout, params) for layout in learned], params)
    cotangents = [layout.read(gradients[layout.span]) for layout in learned]
    extras = jax.tree.leaves(pull_back(cotangents))
    add = lambda g, extra: g if extra.dtype == jax.dtypes.float0 else g + extra
    return jax.tree.unflatten(structure, map(add, gradients, extras))


def carry_points(points: Sequence[Layout], params: Tree, updates: Tree) -> tuple[Tree, list[Carry]]:
    """Updates that end on the updated manifolds, and for each point the carry of its vectors."""
    carries: list[Carry] = [list] * len(points)
    if all(layout.source is None for layout in points):
        return updates, carries
    (leaves, of_params), (moves, of_updates) = jax.tree.flatten(params), jax.tree.flatten(updates)
    # A parameter that is a curvature as it stands is the very object that the manifold holds.
    negative = {id(curvature) for curvature in _hyperbolic_curvatures(points)}
    moves = [
        _stay_negative(a, move) if id(a) in negative else move for a, move in zip(leaves, moves)
    ]
    stepped = optax.apply_updates(leaves, moves)
    for index, layout in enumerate(points):
        if layout.source is not None:
            after = jax.tree.unflatten(of_params, stepped)
            y, carries[index] = _carry(layout, after, layout.read(stepped[layout.span]))
            moves[layout.span] = layout.updates(layout.read(leaves[layout.span]), y)
    return jax.tree.unflatten(of_updates, moves), carries


def _hyperbolic_curvatures(points: Sequence[Layout]) -> list[Any]:
    is_hyperbolic = lambda node: isinstance(node, PoincareBall | Hyperboloid)
    learned = [layout.manifold for layout in points if layout.source is not None]
    return [
        node.curvature for node in jax.tree.leaves(learned, is_hyperbolic) if is_hyperbolic(node)
    ]


def _stay_negative(curvature: Array, move: Array) -> Array:
    """At most half the way to 0, and not so near it that the gradient would be rounding error."""
    room = jnp.clip(-curvature - eps(move) ** 0.5, 0, -curvature / 2)
    return jnp.minimum(move, room).astype(move.dtype)


def _carry(layout: Layout, params: Tree, x: Tree) -> tuple[Tree, Carry]:
    manifold = layout.at(params).manifold
    y, push = jax.linearize(lambda x: manifold._carry_from(layout.manifold, x), x)

    def carry(arrays: Sequence[Array]) -> list[Array]:
        v = layout.read_like(arrays, x)
        return cast_like(layout.write(manifold.project(y, push(v))), list(arrays))

    return y, carry
