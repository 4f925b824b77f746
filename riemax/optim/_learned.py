"""Points on a manifold that is itself being trained, such as a ball whose curvature is a parameter.

When the manifold changes, its points are carried onto the new one. That move changes the loss too,
so it counts in the gradient of the parameters that cause it.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import Array

from riemax._core.tree import Tree, cast_like, eps
from riemax.manifolds import Hyperboloid, PoincareBall, Scaled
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
    # A curvature or factor that is a parameter as it stands is the very object in the manifold.
    signs = _fixed_signs([layout.manifold for layout in points if layout.source is not None])
    moves = [_keep_sign(signs[id(a)], a, u) if id(a) in signs else u for a, u in zip(leaves, moves)]
    stepped = optax.apply_updates(leaves, moves)
    for index, layout in enumerate(points):
        if layout.source is not None:
            after = jax.tree.unflatten(of_params, stepped)
            y, carries[index] = _carry(layout, after, layout.read(stepped[layout.span]))
            moves[layout.span] = layout.updates(layout.read(leaves[layout.span]), y)
    return jax.tree.unflatten(of_updates, moves), carries


def _fixed_signs(manifolds: Tree) -> dict[int, int]:
    """The sign that a leaf must keep, by the identity of the leaf."""
    has_one = lambda node: isinstance(node, PoincareBall | Hyperboloid | Scaled)
    signs: dict[int, int] = {}
    for node in filter(has_one, jax.tree.leaves(manifolds, has_one)):
        if isinstance(node, Scaled):
            signs |= {id(node.factor): 1} | _fixed_signs(node.manifold)
        else:
            signs[id(node.curvature)] = -1
    return signs


def _keep_sign(sign: int, value: Array, move: Array) -> Array:
    """At most half the way to 0, and not so near it that the gradient would be rounding error."""
    room = jnp.clip(sign * value - eps(move) ** 0.5, 0, sign * value / 2)
    return (sign * jnp.maximum(sign * move, -room)).astype(move.dtype)


def _carry(layout: Layout, params: Tree, x: Tree) -> tuple[Tree, Carry]:
    manifold = layout.at(params).manifold
    y, push = jax.linearize(lambda x: manifold._carry_from(layout.manifold, x), x)

    def carry(arrays: Sequence[Array]) -> list[Array]:
        v = layout.read_like(arrays, x)
        return cast_like(layout.write(manifold.project(y, push(v))), list(arrays))

    return y, carry
