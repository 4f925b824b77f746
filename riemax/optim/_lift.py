"""Any optax transformation, made to respect manifolds."""

from typing import Any

import jax
import optax
from jax import Array

from riemax._core import tree
from riemax._core.arrays import make_readable
from riemax._core.tree import Tree
from riemax._jax.compilation import with_promotion
from riemax.optim._assign import ManifoldSpec, check_spec
from riemax.optim._groups import map_points
from riemax.optim._layout import (
    Layout,
    as_dense,
    cast_like,
    check_start,
    check_update,
    layouts,
    widen,
)
from riemax.optim._learned import carry_points, count_the_carry


def riemannian(
    transformation: optax.GradientTransformation, manifold: ManifoldSpec
) -> optax.GradientTransformationExtraArgs:
    """Lift an optax optimizer onto manifolds.

    On constrained leaves `transformation` is given the Riemannian gradient; its step is projected
    onto the tangent space and retracted. Its state is **not transported**: moments stay in the
    coordinates of the arrays, entry by entry if that is how it keeps them.

    In place of a constrained parameter x it sees the part of x that is normal to the manifold, so
    that the projection removes decoupled weight decay. On spheres and on Stiefel and Grassmann
    manifolds that part is x itself; on `SPD` it is zero.

    Args:
        transformation: A whole optimizer, learning rate included, such as `optax.lion(1e-3)`.
        manifold: As for `adam`.

    Returns:
        A transformation whose state is that of `transformation`.

    Examples:
        >>> import jax.numpy as jnp, optax, riemax as rx
        >>> opt = rx.optim.riemannian(optax.lion(0.75), rx.Sphere(2))
        >>> x, gradient = jnp.array([1.0, 0.0]), jnp.array([0.0, 1.0])
        >>> updates, state = opt.update(gradient, opt.init(x), x)
        >>> print(optax.apply_updates(x, updates).round(3))
        [ 0.8 -0.6]
    """
    if not (hasattr(transformation, "init") and hasattr(transformation, "update")):
        raise TypeError(
            f"transformation must be an optimizer such as optax.lion(1e-3), got {transformation!r}"
        )
    check_spec(manifold)
    inner = optax.with_extra_args_support(transformation)

    @with_promotion
    def init(params: Tree) -> optax.OptState:
        params = make_readable("params", params)
        points = layouts(manifold, params)
        leaves, structure = jax.tree.flatten(params)
        check_start(points, leaves)
        for layout in points:
            leaves[layout.span] = map(widen, leaves[layout.span])
        return inner.init(jax.tree.unflatten(structure, leaves))

    @with_promotion
    def update(
        grads: Tree, state: optax.OptState, params: Tree = None, **extra: Any
    ) -> tuple[Tree, optax.OptState]:
        grads, params = as_dense(grads), make_readable("params", params)
        points = check_update(manifold, grads, params)
        grads = count_the_carry(points, params, grads)
        leaves, of_params = jax.tree.flatten(params)
        gradients, of_grads = jax.tree.flatten(grads)
        parts = lambda arrays: [arrays[layout.span] for layout in points]

        prepared = map_points(_prepare, points, parts(leaves), parts(gradients))
        shown = list(leaves)
        for layout, (_, gradient, normal) in zip(points, prepared):
            gradients[layout.span], shown[layout.span] = gradient, normal

        steps, state = inner.update(
            jax.tree.unflatten(of_grads, gradients),
            state,
            jax.tree.unflatten(of_params, shown),
            **extra,
        )

        updates, xs = jax.tree.leaves(steps), [x for x, _, _ in prepared]
        moves = map_points(_follow, points, parts(leaves), xs, parts(updates))
        for layout, move in zip(points, moves):
            updates[layout.span] = move
        return carry_points(points, params, jax.tree.unflatten(of_grads, updates))[0], state

    return optax.GradientTransformationExtraArgs(init, update)


def _prepare(
    layout: Layout, leaves: list[Array], grads: list[Array]
) -> tuple[Tree, list[Array], list[Array]]:
    """The point, and what the transformation sees as its gradient and as its parameters."""
    x = layout.point(leaves)
    normal = tree.sub(x, layout.manifold.project(x, x))
    return x, layout.write(layout.gradient(x, grads)), layout.write(normal)


def _follow(layout: Layout, leaves: list[Array], x: Tree, steps: list[Array]) -> list[Array]:
    """The updates that follow the transformation's step along the manifold."""
    step = layout.manifold.project(x, layout.read(cast_like(steps, jax.tree.leaves(x))))
    return layout.updates(leaves, layout.manifold._take_step(x, step))
