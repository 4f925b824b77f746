"""Any optax transformation, made to respect manifolds."""

from typing import Any

import jax
import optax
from jax import Array

from riemax._core.tree import Tree
from riemax.optim import _factors, _transformation
from riemax.optim._assign import ManifoldSpec
from riemax.optim._groups import map_points
from riemax.optim._layout import Layout, replace_points
from riemax.optim._learned import carry_points


def riemannian(
    transformation: optax.GradientTransformation, manifold: ManifoldSpec
) -> optax.GradientTransformationExtraArgs:
    """Lift an optax optimizer onto manifolds.

    On constrained leaves `transformation` is given the Riemannian gradient; its step is projected
    onto the tangent space and retracted. Its state is **not transported**: moments stay in the
    coordinates of the arrays, entry by entry if that is how it keeps them.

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
    inner = as_optimizer("transformation", transformation, "optax.lion(1e-3)")

    def step(
        points: list[Layout], grads: Tree, state: optax.OptState, params: Tree, **extra: Any
    ) -> tuple[Tree, optax.OptState]:
        def parts(arrays: Tree) -> list[list[Array]]:
            leaves = jax.tree.leaves(arrays)
            return [leaves[layout.span] for layout in points]

        gradients = map_points(_gradient, points, parts(params), parts(grads))
        steps, state = inner.update(
            replace_points(grads, points, gradients), state, params, **extra
        )
        moves = map_points(_follow, points, parts(params), parts(steps))
        return carry_points(points, params, replace_points(steps, points, moves))[0], state

    return _transformation.transformation(manifold, lambda _, params: inner.init(params), step)


def as_optimizer(name: str, value: Any, example: str) -> optax.GradientTransformationExtraArgs:
    if not (hasattr(value, "init") and hasattr(value, "update")):
        raise TypeError(f"{name} must be an optimizer such as {example}, got {value!r}")
    return optax.with_extra_args_support(value)


def _gradient(layout: Layout, leaves: list[Array], grads: list[Array]) -> list[Array]:
    return layout.write(layout.manifold.egrad_to_rgrad(layout.read(leaves), layout.read(grads)))


def _follow(layout: Layout, leaves: list[Array], steps: list[Array]) -> list[Array]:
    """The updates that follow the transformation's step along the manifold."""
    x = layout.read(leaves)
    step = layout.read_like(steps, x)
    y = layout.step(x, layout.manifold.project(x, step))
    return layout.updates(x, *_factors.unless_overflow(layout.manifold, step, [y], [x]))
