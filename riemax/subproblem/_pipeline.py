"""The way of every subproblem: validate, normalise, run a method, certify, and attach derivatives."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax

from riemax._core.checks import is_traced
from riemax._core.pytree import compiled
from riemax._core.status import Status
from riemax.subproblem._certificate import judge
from riemax.subproblem._checks import Checks
from riemax.subproblem._dense import Dense, solve_dense
from riemax.subproblem._derivatives import Data, implicit_point, implicit_value
from riemax.subproblem._ellipsoid import Factor, RoundOperator
from riemax.subproblem._problem import Method, UnitProblem
from riemax.subproblem._result import Solution
from riemax.subproblem._units import Units


class Request(NamedTuple):
    """The arguments of `btrs`, `trs` or `certify`, as arrays of one dtype."""

    data: Data
    norm: Array | None
    x0: Array | None
    tol: Array
    key: Array


class _Prepared(NamedTuple):
    """A request in the Euclidean norm, with its matrix in the form that the method works on."""

    data: Data
    x0: Array | None
    factor: Factor | None  # Of the norm.
    size: Array  # Of the matrix, roughly.
    probes: Any  # The products that it took to inspect the matrix.
    checks: Checks


def solve(method: Method, request: Request, ball: bool, certify: bool, point: str = "x0") -> Solution:
    """Raises for invalid values, unless they are traced. `point` is the name under which the user gave x0."""
    solution = _solve(method, request, ball=ball, certify=certify)
    if not is_traced(solution.status) and np.asarray(solution.status) == Status.INVALID_INPUT:
        _check(method, request).raise_first_fault(point)
    return solution


def _prepare(method: Method, request: Request) -> _Prepared:
    (operator, b, radius), x0 = request.data, request.x0
    operator = method._represent(operator, b)
    size, symmetric, probes = method._inspect(lax.stop_gradient(operator), b)
    factor = None if request.norm is None else Factor.of(request.norm)
    checks = Checks.of(size, symmetric, b, radius, request.tol, factor, x0)
    if factor is not None:
        operator, b = method._represent(RoundOperator(operator, factor), b), factor.gradient_to_round(b)
        x0 = None if x0 is None else factor.to_round(x0)
        size, probes = method._inspect(lax.stop_gradient(operator), b)[0], 2 * probes
    return _Prepared(Data(operator, b, radius), x0, factor, size, probes, checks)


@compiled
def _check(method: Method, request: Request) -> Checks:
    return _prepare(method, request).checks


@functools.partial(compiled, static_argnames=("ball", "certify"))
def _solve(method: Method, request: Request, ball: bool, certify: bool) -> Solution:
    data, x0, factor, size, probes, checks = _prepare(method, request)
    operator, b, radius, x0, tol = lax.stop_gradient((*data, x0, request.tol))
    units = Units.of(size, b, radius, checks.all())
    if isinstance(method, Dense):
        # It checks and scales A, b, the radius and tol itself, and the compiler then drops that work here.
        verdict = None if factor is None and x0 is None else units.valid
        solution = solve_dense(operator, b, radius, tol, ball, certify, verdict)
    else:
        x0 = None if x0 is None else x0 / radius
        problem = UnitProblem(operator, units.scale, units.gradient(b), x0, request.key, tol, ball, certify)
        solution = units.restore(judge(problem, lax.stop_gradient(method)._solve(problem)))

    x, mu = implicit_point(data, solution.x, solution.multiplier, solution.on_boundary, units.scale)
    return solution._replace(
        x=x if factor is None else factor.from_round(x),
        value=implicit_value(data, x, mu, solution.value),
        multiplier=mu,
        matvecs=solution.matvecs + probes,
    )
