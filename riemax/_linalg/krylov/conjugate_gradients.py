"""Conjugate gradients that give up on an indefinite matrix, or on too long a solution."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree


class Solve(NamedTuple):
    x: Array
    converged: Array
    products: Array


class _Loop(NamedTuple):
    x: Array
    residual: Array
    preconditioned: Any  # The residual, if there is a preconditioner.
    rz: Array
    direction: Array  # Of the last step.
    beta: Array
    failed: Array
    products: Array


def conjugate_gradients(
    product: Callable[[Array], Array],
    rhs: Array,
    rtol: Any,
    max_products: Any,
    radius: Any = None,
    precondition: Callable[[Array], Array] | None = None,
    with_curvature: Callable[[Array], tuple[Array, Array]] | None = None,
) -> Solve:
    """Solve `A x = rhs`.

    The first iterate beyond `radius` ends the solve: without a preconditioner, they only grow.
    `with_curvature(v)` is a faster way to `A v` and `v'A v`.
    """
    size = jnp.max(abs(rhs))
    rhs = rhs / jnp.where(size > 0, size, 1)
    target = rtol**2 * tree.dot(rhs, rhs)

    def iterate(s: _Loop) -> _Loop:
        # The direction changes before anything else reads it, so XLA can update it in place.
        z = s.residual if precondition is None else s.preconditioned
        direction = z + s.beta * s.direction
        if with_curvature is None:
            image = product(direction)
            curvature = tree.dot(direction, image)
        else:
            image, curvature = with_curvature(direction)
        alpha = s.rz / curvature
        x, residual = s.x + alpha * direction, s.residual - alpha * image
        preconditioned, rz = measure(residual)
        failed = ~(
            (alpha > 0) & (alpha < jnp.inf) & (radius is None or size * tree.norm(x) < radius)
        )
        return _Loop(x, residual, preconditioned, rz, direction, rz / s.rz, failed, s.products + 1)

    def measure(residual: Array) -> tuple[Array | None, Array]:
        z = None if precondition is None else precondition(residual)
        return z, tree.dot(residual, residual if z is None else z)

    def solved(s: _Loop) -> Array:
        return (s.rz if precondition is None else tree.dot(s.residual, s.residual)) <= target

    zero, (z, rz) = jnp.zeros_like(rhs), measure(rhs)
    first = _Loop(zero, rhs, z, rz, zero, jnp.zeros_like(rz), ~jnp.isfinite(size), jnp.int32(0))
    last = lax.while_loop(
        lambda s: ~s.failed & ~solved(s) & (s.products < max_products), iterate, first
    )
    return Solve(size * last.x, ~last.failed & solved(last), last.products)
