"""Derivatives of a solution in A, b and the radius, from the conditions that it satisfies.

Differentiating `A x + b = mu x` and, on the boundary, `|x| = radius` gives

    (A - mu) dx - dmu x = -(dA x + db),    x'dx = radius dradius.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.pytree import Pytree, static
from riemax._jax.compilation import precise
from riemax._jax.control import when
from riemax._linalg.krylov.conjugate_gradients import conjugate_gradients
from riemax._linalg.matrix import sym
from riemax._linalg.operators import DenseOperator, Operator, SparseOperator
from riemax.subproblem._direct import solve_near_multiplier
from riemax.subproblem._input import Request
from riemax.subproblem._result import Solution

_SOLVE_ULPS = 10


class _Data(NamedTuple):
    operator: Operator
    b: Array
    radius: Array


class _Effort(Pytree):
    """How to solve with the Hessian."""

    scale: Array  # The rough size of A.
    request: Request | None  # For a factor, if `plain_steps` without one are not enough.
    plain_steps: int | None = static()


def with_derivatives(
    solution: Solution, request: Request, scale: Array, plain_steps: int | None
) -> Solution:
    """The solution as a function of the request's data."""
    to_factor = None if plain_steps is None else lax.stop_gradient(request._replace(key=None))
    effort = _Effort(scale, to_factor, plain_steps)
    data = _Data(request.operator, request.b, request.radius)
    x, mu = _point(data, solution.x, solution.multiplier, solution.on_boundary, effort)
    return solution._replace(x=x, multiplier=mu, value=_value(data, x, mu, solution.value))


def _gradient(data: _Data, x: Array) -> Array:
    """A x + b. A stored A is symmetrised, so that derivatives in its entries are symmetric."""
    a = data.operator
    stored = isinstance(a, DenseOperator | SparseOperator)
    return ((a @ x + a.T @ x) / 2 if stored else a @ x) + data.b


@jax.custom_jvp
def _point(
    data: _Data, x: Array, mu: Array, on_boundary: Array, effort: _Effort
) -> tuple[Array, Array]:
    return x, mu


@_point.defjvp
@precise
def _point_jvp(primals: Any, tangents: Any) -> Any:
    (data, _, _, on_boundary, effort), ddata = primals, tangents[0]
    (x, mu), scale = _point(*primals), effort.scale
    dgradient = jax.jvp(lambda data: _gradient(data, x), (data,), (ddata,))[1]

    normal = jnp.where(on_boundary, x / data.radius, 0)
    a = data.operator
    a = DenseOperator(sym(a.matrix)) if isinstance(a, DenseOperator) else a
    shifted = lambda v: a @ v - mu * v
    project = lambda v: v - tree.dot(normal, v) * normal
    # On the optimum's own scale. That of A would drown small curvatures in rounding.
    stiffness = lax.stop_gradient(abs(mu) + jnp.max(abs(data.b)) / data.radius) / scale
    stiffness = jnp.where(stiffness > 0, stiffness, 1)

    def hessian(v: Array) -> Array:
        """The Riemannian one, made invertible along the normal."""
        return project(shifted(project(v))) / scale + stiffness * tree.dot(normal, v) * normal

    def precondition(v: Array) -> Array:
        assert effort.request is not None
        solved = solve_near_multiplier(effort.request, mu, scale * project(v), scale)
        return project(solved) + tree.dot(normal, v) / stiffness * normal

    def solve(product: Any, rhs: Array) -> Array:
        run = functools.partial(conjugate_gradients, product, rhs, _SOLVE_ULPS * tree.eps(x))
        most = 1000 + 50 * len(x)
        result = run(most if effort.plain_steps is None else effort.plain_steps)
        if effort.request is not None:
            with_factor = lambda failed: run(most * ~failed.converged, precondition=precondition)
            result = when(~result.converged, with_factor, result)
        return jnp.where(result.converged, result.x, jnp.nan)

    outward = ddata.radius * normal
    rhs = -project(dgradient + shifted(outward)) / scale
    dx = outward + project(lax.custom_linear_solve(hessian, rhs, solve, symmetric=True))
    dmu = tree.dot(normal, shifted(dx) + dgradient) / data.radius
    return (x, mu), (dx, dmu)


@jax.custom_jvp
def _value(data: _Data, x: Array, mu: Array, value: Array) -> Array:
    return value


@_value.defjvp
@precise
def _value_jvp(primals: Any, tangents: Any) -> Any:
    """The envelope theorem: it is the Lagrangian's derivative, with x and mu held."""
    data, x, mu, _ = primals

    def lagrangian(data: _Data) -> Array:
        return tree.dot(x, (data.operator @ x) / 2 + data.b) + mu * data.radius**2 / 2

    return _value(*primals), jax.jvp(lagrangian, (data,), (tangents[0],))[1]
