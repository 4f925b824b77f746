"""Derivatives of a solution with respect to A, b and the radius, from the conditions that it satisfies."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.pytree import precise
from riemax._linalg.conjugate_gradients import conjugate_gradients
from riemax._linalg.operators import DenseOperator, Operator, SparseOperator

_SOLVE_ULPS = 10


class Data(NamedTuple):
    operator: Operator
    b: Array
    radius: Array


def _gradient(data: Data, x: Array) -> Array:
    """A x + b, from the symmetric part of a stored matrix, so that derivatives in its entries are symmetric."""
    a = data.operator
    return ((a @ x + a.T @ x) / 2 if isinstance(a, DenseOperator | SparseOperator) else a @ x) + data.b


@jax.custom_jvp
def implicit_point(data: Data, x: Array, mu: Array, on_boundary: Array, scale: Array) -> tuple[Array, Array]:
    """x and mu, as functions of the data. `scale` is the rough size of the matrix."""
    return x, mu


@implicit_point.defjvp
@precise
def _point_jvp(primals: Any, tangents: Any) -> Any:
    data, _, _, on_boundary, scale = primals
    x, mu = implicit_point(*primals)
    # (A - mu) dx - dmu x = -force, and on the boundary x'dx = radius dradius.
    force = jax.jvp(lambda data: _gradient(data, x), (data,), (tangents[0],))[1]
    normal = jnp.where(on_boundary, x / data.radius, 0)
    shifted = lambda v: data.operator @ v - mu * v
    flatten = lambda v: v - tree.dot(normal, v) * normal

    def curvature(v: Array) -> Array:
        return flatten(shifted(flatten(v))) / scale + tree.dot(normal, v) * normal

    def solve(product: Any, rhs: Array) -> Array:
        result = conjugate_gradients(product, rhs, _SOLVE_ULPS * tree.eps(x), 1000 + 50 * len(x))
        return jnp.where(result.converged, result.x, jnp.nan)

    outward = tangents[0].radius * normal
    along = lax.custom_linear_solve(curvature, -flatten(force + shifted(outward)) / scale, solve, symmetric=True)
    dx = outward + flatten(along)
    return (x, mu), (dx, tree.dot(normal, shifted(dx) + force) / data.radius)


@jax.custom_jvp
def implicit_value(data: Data, x: Array, mu: Array, value: Array) -> Array:
    """The optimal value, as a function of the data. Its derivative needs that of neither x nor mu."""
    return value


@implicit_value.defjvp
@precise
def _value_jvp(primals: Any, tangents: Any) -> Any:
    data, x, mu, _ = primals
    lagrangian = lambda d: tree.dot(x, (d.operator @ x) / 2 + d.b) + mu * d.radius**2 / 2
    return implicit_value(*primals), jax.jvp(lagrangian, (data,), (tangents[0],))[1]
