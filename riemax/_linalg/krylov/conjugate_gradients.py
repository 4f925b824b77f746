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
    direction: Array
    rz: Array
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
        if with_curvature is None:
            image = product(s.direction)
            curvature = tree.dot(s.direction, image)
        else:
            image, curvature = with_curvature(s.direction)
        alpha = s.rz / curvature
        x, residual = s.x + alpha * s.direction, s.residual - alpha * image
        z = residual if precondition is None else precondition(residual)
        rz = tree.dot(residual, z)
        failed = ~(
            (alpha > 0) & (alpha < jnp.inf) & (radius is None or size * tree.norm(x) < radius)
        )
        return _Loop(x, residual, z + rz / s.rz * s.direction, rz, failed, s.products + 1)

    def solved(s: _Loop) -> Array:
        return (s.rz if precondition is None else tree.dot(s.residual, s.residual)) <= target

    z = rhs if precondition is None else precondition(rhs)
    first = _Loop(
        jnp.zeros_like(rhs), rhs, z, tree.dot(rhs, z), ~jnp.isfinite(size), jnp.zeros((), "int32")
    )
    last = lax.while_loop(
        lambda s: ~s.failed & ~solved(s) & (s.products < max_products), iterate, first
    )
    return Solve(size * last.x, ~last.failed & solved(last), last.products)
