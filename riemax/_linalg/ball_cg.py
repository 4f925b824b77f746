"""Conjugate gradients that give up on a matrix that is not definite, or on a solution that is too long."""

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
    product: Callable[[Array], Array], rhs: Array, rtol: Any, max_products: Any, radius: Any = jnp.inf
) -> Solve:
    """Solve `A x = rhs`. Iterates only grow in norm, so the first one beyond `radius` ends the solve."""
    size = jnp.max(abs(rhs))
    rhs = rhs / jnp.where(size > 0, size, 1)
    target = rtol**2 * tree.dot(rhs, rhs)

    def iterate(s: _Loop) -> _Loop:
        image = product(s.direction)
        alpha = s.rz / tree.dot(s.direction, image)
        x, residual = s.x + alpha * s.direction, s.residual - alpha * image
        rz = tree.dot(residual, residual)
        failed = ~((alpha > 0) & (size * tree.norm(x) < radius))
        return _Loop(x, residual, residual + rz / s.rz * s.direction, rz, failed, s.products + 1)

    first = _Loop(jnp.zeros_like(rhs), rhs, rhs, tree.dot(rhs, rhs), jnp.array(False), jnp.zeros((), "int32"))
    last = lax.while_loop(lambda s: ~s.failed & (s.rz > target) & (s.products < max_products), iterate, first)
    return Solve(size * last.x, ~last.failed & (last.rz <= target), last.products)
