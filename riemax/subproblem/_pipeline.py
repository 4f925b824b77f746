"""The compiled path of every subproblem: validate, normalise, run a method, certify, and attach derivatives."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.pytree import compiled
from riemax._core.status import Status, first_status
from riemax.subproblem._certificate import judge
from riemax.subproblem._derivatives import Data, implicit_point, implicit_value
from riemax.subproblem._ellipsoid import Factor, RoundOperator
from riemax.subproblem._problem import Method, UnitProblem
from riemax.subproblem._result import Solution


class Request(NamedTuple):
    """The arguments of `btrs`, `trs` or `certify`, as arrays of one dtype."""

    data: Data
    norm: Array | None
    x0: Array | None
    tol: Array
    key: Array


class Checks(NamedTuple):
    """Which of the input's values are sound."""

    finite_a: Array
    symmetric: Array
    finite_b: Array
    radius: Array
    norm: Array
    x0: Array
    tol: Array


@functools.partial(compiled, static_argnames=("ball", "certify"))
def solve(method: Method, request: Request, ball: bool, certify: bool) -> tuple[Solution, Checks]:
    (operator, b, radius), x0 = request.data, request.x0
    operator = method._represent(operator, b)
    size, symmetric, probes = method._inspect(lax.stop_gradient(operator), b)
    factor = None if request.norm is None else Factor.of(request.norm)
    checks = Checks(
        finite_a=jnp.isfinite(size),
        symmetric=symmetric,
        finite_b=tree.all_finite(b),
        radius=(radius > 0) & (radius < jnp.inf),
        norm=tree.all_finite(factor),
        x0=tree.all_finite(x0),
        tol=request.tol > 0,
    )
    if factor is not None:
        operator, b = method._represent(RoundOperator(operator, factor), b), factor.gradient_to_round(b)
        x0 = None if x0 is None else factor.to_round(x0)
        size, probes = method._inspect(lax.stop_gradient(operator), b)[0], 2 * probes

    data = Data(operator, b, radius)
    operator, b, radius, x0, tol = lax.stop_gradient((*data, x0, request.tol))
    valid = jnp.array(checks).all()
    size = jnp.maximum(size, jnp.max(abs(b)) / radius)
    # NaN ends every loop at once, so a bad instance does not hold up its batch.
    scale = jnp.where(valid, jnp.where(size > 0, size, 1), jnp.nan)
    x0 = None if x0 is None else x0 / radius
    problem = UnitProblem(operator, scale, b / radius / scale, x0, request.key, tol, ball, certify)
    unit = judge(problem, lax.stop_gradient(method)._solve(problem))

    blank = lambda a: jnp.where(valid, a, jnp.nan)
    x, mu = implicit_point(data, blank(radius * unit.x), scale * unit.multiplier, unit.on_boundary, scale)
    value = implicit_value(data, x, mu, scale * radius * unit.value * radius)
    gap = jnp.where(size == 0, 0, scale * radius * unit.gap * radius)
    status = first_status(
        (~valid, Status.INVALID_INPUT), (~jnp.isfinite(value), Status.NON_FINITE), otherwise=unit.status
    )
    solution = unit._replace(
        x=x if factor is None else factor.from_round(x),
        value=value,
        multiplier=mu,
        residual=scale * radius * unit.residual,
        gap=jnp.where(valid & (gap >= 0), gap, jnp.inf),
        matvecs=unit.matvecs + probes,
        status=status,
    )
    return solution, checks
