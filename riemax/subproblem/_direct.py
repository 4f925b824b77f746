"""A request, solved and certified on the host by sparse factorisations."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from riemax._core.status import Status
from riemax._linalg.direct.callback import on_host_or
from riemax._linalg.direct.factor import Inverse
from riemax._linalg.direct.ordering import memory
from riemax._linalg.direct.pencil import EPS, MOST_FACTORIZATIONS, Pencil, length
from riemax._linalg.direct.recent import Recent
from riemax._linalg.direct.spectrum import symmetric_part
from riemax._linalg.direct.subproblem import (
    Answer,
    duality_gap,
    objective,
    solve_by_factors,
)
from riemax._linalg.matrix import unit_norm
from riemax._linalg.operators import DenseOperator, Operator
from riemax.subproblem._input import Request
from riemax.subproblem._norm import allow_for_norm
from riemax.subproblem._result import Solution

_SHARES_OF_TOLERANCE = 8  # The search takes one. The rest is for rounding x to its type.


class Attempt(NamedTuple):
    solution: Solution  # `INVALID_INPUT` if the attempt was declined.
    price: Any  # Of a solve, in products with A. Infinite if the factor does not fit.


def solve_directly(request: Request, ball: bool, worth: Any) -> Attempt:
    """Declines if that would take longer than `worth` products with A."""
    given, factor = request.given or (request, None)
    declined = jax.tree.map(jnp.asarray, _declined(request.b, np.inf))
    solve = functools.partial(_solve, ball=ball)
    solution, price = on_host_or(solve, declined, given._replace(key=None), jnp.float32(worth))

    residual = solution.residual
    if factor is not None:
        residual = factor.gradient_to_euclidean(residual)
    return Attempt(allow_for_norm(solution._replace(residual=unit_norm(residual)[1]), given), price)


def require_room(request: Request) -> None:
    """Raise if the factor of a request that is not traced would not fit in memory."""
    operator, norm = jax.tree.map(np.asarray, (request.operator, request.norm))
    if operator._is_sparse or isinstance(operator, DenseOperator):
        pencil = Pencil(symmetric_part(operator), _norm_matrix(norm, len(request.b)))
        pencil.ordering.require_room("A", "use rx.subproblem.Lanczos(), which needs none")


def _declined(b: Any, price: float) -> Attempt:
    """Until `solve_directly` takes its norm, the residual is a vector."""
    vector, number = np.full(b.shape, np.nan, b.dtype), b.dtype.type
    fields: dict[str, Any] = {
        "x": vector,
        "value": number("nan"),
        "multiplier": number("nan"),
        "residual": vector,
        "gap": number("inf"),
        "hard_case": np.False_,
        "on_boundary": np.False_,
        "matvecs": np.int32(0),
        "status": np.int32(Status.INVALID_INPUT),
    }
    return Attempt(Solution(**fields), np.float32(price))


def _norm_matrix(norm: Any, n: int) -> Any:
    if isinstance(norm, Operator):
        return symmetric_part(norm)
    if norm is None or norm.ndim == 1:
        return scipy.sparse.diags_array(np.ones(n) if norm is None else norm.astype(float)).tocsr()
    return scipy.sparse.csr_array(norm.astype(float) / 2 + norm.T / 2)


class _Scaled(NamedTuple):
    """The problem with radius 1, a size of about 1, and ones on the diagonal of M."""

    pencil: Pencil
    b: np.ndarray
    lengths: np.ndarray  # Of the axes, in the norm.
    size: float
    radius: float

    @classmethod
    def of(cls, request: Any) -> "_Scaled":
        m, radius = _norm_matrix(request.norm, len(request.b)), float(request.radius)
        lengths = np.sqrt(m.diagonal())
        a, b = symmetric_part(request.operator), request.b / lengths / radius
        if request.norm is not None:
            scales = scipy.sparse.diags_array(1 / lengths)
            a, m = (scales @ a @ scales).tocsr(), (scales @ m @ scales).tocsr()
        size = max(abs(a.data).max(initial=0), abs(b).max()) or 1
        return cls(Pencil(a / size, m), b / size, lengths, size, radius)

    def point(self, x: np.ndarray) -> np.ndarray:
        return x * self.lengths / self.radius


def _solve(request: Any, worth: Any, ball: bool) -> Attempt:
    if not worth > 0:
        return _declined(request.b, np.inf)
    problem = _Scaled.of(request)
    pencil, tol = problem.pencil, float(request.tol)
    if not pencil.is_worth(worth):
        return _declined(request.b, pencil.price)

    guess = _first_shift(problem, request.x0)
    answer = solve_by_factors(pencil, problem.b, guess, ball, tol / _SHARES_OF_TOLERANCE)
    if answer is None:
        failure = _declined(request.b, 0).solution._replace(status=Status.STALLED)
        return Attempt(failure, pencil.price)
    return Attempt(_certify(problem, answer, request.b.dtype, tol, ball), pencil.price)


def _first_shift(problem: _Scaled, x0: np.ndarray | None) -> float:
    """The multiplier of a warm start. Else 0, as for a definite A, moved to within known bounds."""
    a, b, m = problem.pencil.a, problem.b, problem.pencil.m
    if x0 is not None and x0.any():
        x = problem.point(x0 / abs(x0).max())
        x /= length(x, m)
        return x @ (a @ x + b)
    b_norm = np.linalg.norm(b)
    highest = a.diagonal().min()
    if b_norm > 0:
        highest = min(highest, (b / b_norm) @ (a @ (b / b_norm)) - b_norm)
    return min(max(0, problem.pencil.discs - b_norm), highest)


def _certify(problem: _Scaled, answer: Answer, dtype: Any, tol: float, ball: bool) -> Solution:
    """In the given units, and for the point as it is once rounded to its type."""
    (pencil, b, lengths, size, radius), here = problem, answer.shifted
    rounded = (answer.x / lengths * radius).astype(dtype)
    x = problem.point(rounded)
    gradient, value = pencil.a @ x + b, objective(pencil, b, x)
    mu = x @ gradient / length(x, pencil.m) ** 2 if answer.on_boundary else 0.0
    mu = min(mu, 0) if ball else mu
    gap = duality_gap(here, b, x) + np.finfo(dtype).eps * abs(value)
    is_zero = not (pencil.a.data.any() or b.any())

    # In an ill-conditioned norm, feasible points are long, and their rounding can exceed `tol`.
    longest = x if answer.on_boundary or here.shift == 0 else here.lowest.vector
    terms = (abs(pencil.a.diagonal()) + abs(here.shift)) @ longest**2
    # Without b, a singular matrix has the optimum 0, which has no scale of its own.
    scale = pencil.least if abs(value) <= gap and not b.any() else max(abs(value), mu / 2)
    allowed = min(tol * max(1, terms / 2), tol**0.5 * scale)
    in_units = lambda number: np.asarray(size * radius * number * radius, dtype)
    if not np.isfinite(in_units(value)):
        status = Status.NON_FINITE
    elif answer.closed and gap <= allowed:
        status = Status.CONVERGED
    else:
        status = (
            Status.MAX_STEPS if pencil.factorizations >= MOST_FACTORIZATIONS else Status.STALLED
        )

    hard_case = answer.on_boundary and (
        here.lowest.value - mu <= tol * (abs(mu) + length(b, pencil.m)) + 8 * here.lowest.resolution
    )
    fields: dict[str, Any] = {
        "x": rounded,
        "value": in_units(value),
        "multiplier": size * mu,
        "residual": (gradient - mu * (pencil.m @ x)) * lengths * radius * size,
        "gap": in_units(0 if is_zero else gap),
        "hard_case": hard_case,
        "on_boundary": answer.on_boundary,
        "matvecs": pencil.solves,
        "status": status,
    }
    return Solution(**fields)


_shifted_factors = Recent(memory() // 64)


def solve_near_multiplier(request: Request, mu: Array, v: Array, scale: Array) -> Array:
    """`(A - shift)^-1 v` for a shift a little below mu. If the factor does not fit, `v / scale`."""
    given, factor = request.given or (request, None)
    matrices = given.operator, given.norm

    def solve(matrices: Any, mu: Any, v: np.ndarray) -> tuple[np.ndarray, bool]:
        leaves, structure = jax.tree.flatten(matrices)
        factor_anew = functools.partial(_factor_below, mu, *matrices)
        found = _shifted_factors.get(structure, [*leaves, mu], factor_anew)
        return (v, False) if found is None else (found.solve(v), True)

    g = v if factor is None else factor.gradient_from_euclidean(v)
    x, solved = on_host_or(solve, (g, np.False_), matrices, mu, g)
    return jnp.where(solved, x if factor is None else factor.to_euclidean(x), v / scale)


def _factor_below(mu: Any, operator: Operator, norm: Any) -> Inverse | None:
    a = symmetric_part(operator)
    pencil = Pencil(a, _norm_matrix(norm, a.shape[0]))
    # In the hard case the matrix is singular, and its inverse would drown all but one direction.
    shift = float(mu) - 4 * np.finfo(mu.dtype).eps * abs(float(mu))
    ridge = scipy.sparse.diags_array(pencil.margin(shift) / EPS**0.25)
    return pencil.factor(a - shift * pencil.m + ridge)
