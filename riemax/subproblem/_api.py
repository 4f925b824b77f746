"""`btrs` and `trs`, and their pipeline: read, scale, solve, certify, return."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from riemax._core.checks import is_traced
from riemax._core.digits import is_narrowed
from riemax._core.status import Status
from riemax._jax.compilation import compiled, precise
from riemax._jax.loans import gives_back_loans
from riemax._jax.unoptimized import is_small, jit_by_size
from riemax._linalg.direct.root import SparseRoot
from riemax._linalg.operators import Operator
from riemax._linalg.trust_region.defaults import LARGEST_FOR_DENSE
from riemax.subproblem._certificate import widen_gap
from riemax.subproblem._complex import as_complex, as_real
from riemax.subproblem._default import default_method
from riemax.subproblem._derivatives import with_derivatives
from riemax.subproblem._descent.preconditioners import Preconditioner
from riemax.subproblem._direct import require_room
from riemax.subproblem._input import Checks, Request, read_request, refuse_underflow, with_remainder
from riemax.subproblem._methods.base import Method, check_method
from riemax.subproblem._methods.dense import Dense
from riemax.subproblem._norm import Factor, in_euclidean_norm
from riemax.subproblem._problem import Units
from riemax.subproblem._result import Solution
from riemax.subproblem._second_pass import SecondPass


@gives_back_loans
def btrs(
    A: Any,
    b: ArrayLike,
    radius: ArrayLike = 1.0,
    *,
    method: Method | None = None,
    key: Array | None = None,
    tol: float | None = None,
    certify: bool = True,
    x0: ArrayLike | None = None,
    norm: Any = None,
) -> Solution:
    """Find the global minimum of `x'Ax / 2 + b'x` on the sphere `|x| = radius`, and certify it.

    `x`, `value` and `multiplier` can be differentiated in A, b, the radius and the norm.

    Args:
        A: A symmetric or Hermitian matrix, definite or not, in any form that `as_operator` takes.
        b: A vector, or a column. If A or b is complex, `b'x` stands for its real part.
        radius: A positive number.
        method: One of `rx.subproblem`. By default `Dense()` for an array of up to 400 rows,
            otherwise `Lanczos()`. A sparse matrix goes on to `Factorized()` if that is slow.
            An optimum too small for those goes on to Cholesky's method: up to 4,096 rows, or 1,024
            under `jit`, `vmap` or `grad`.
        key: For the random vectors of matrix-free methods. By default a fixed key.
        tol: `success` means `gap <= tol * (|A| radius**2 + |b| radius)`, and that the gap is under
            `sqrt(tol)` times the optimum's own size. By default 1e-12 in float64, 1e-5 in float32.
        certify: If false, matrix-free methods skip the search for lower eigenvalues. They then miss
            the hard case, and the status is `UNCERTIFIED`.
        x0: A warm start, such as the solution of a nearby problem. It need not be feasible.
        norm: A positive definite matrix M, dense or sparse, or its diagonal, for the constraint
            `sqrt(x'Mx) = radius`. Then `A x + b = multiplier M x`, and the residual is measured in
            the norm of the inverse of M.

    Raises:
        ValueError: If a value is not finite, A is not symmetric or the radius is not positive.
            Also if a sparse factor is needed, and would not fit in memory.
            Under `jit` or `vmap` the status of that instance is `INVALID_INPUT` instead.

    Examples:
        >>> import riemax as rx
        >>> sol = rx.btrs([[-1, 0], [0, 2]], [0, 3], radius=2)
        >>> print(f"{sol.value:.2f} {sol.success} {sol.hard_case}")
        -3.50 True True
    """
    request = read_request(A, b, radius, norm, x0, tol, key)
    return refuse_underflow(solve(method, request, A, ball=False, certify=bool(certify)), A, b)


@gives_back_loans
def trs(
    A: Any,
    b: ArrayLike,
    radius: ArrayLike = 1.0,
    *,
    method: Method | None = None,
    key: Array | None = None,
    tol: float | None = None,
    certify: bool = True,
    x0: ArrayLike | None = None,
    norm: Any = None,
) -> Solution:
    """Find the global minimum of `x'Ax / 2 + b'x` in the ball `|x| <= radius`, and certify it.

    The arguments are those of `btrs`. The result's `on_boundary` tells whether the constraint is
    active.

    Examples:
        >>> import riemax as rx
        >>> sol = rx.trs([[2, 0], [0, 4]], [-1, -1], radius=10)
        >>> print(sol.x.round(4), sol.on_boundary)
        [0.5  0.25] False
    """
    request = read_request(A, b, radius, norm, x0, tol, key)
    return refuse_underflow(solve(method, request, A, ball=True, certify=bool(certify)), A, b)


def solve(
    method: Method | None, request: Request, A: Any, ball: bool, certify: bool, x0_name: str = "x0"
) -> Solution:
    """Raises for invalid values, unless they are traced. A is the matrix as the user gave it."""
    method = default_method(request) if method is None else method
    check_method(method)
    method._check_matrix(request.operator)
    if np.iscomplexobj(request.b):
        _refuse_preconditioner(method)
        solution = solve(method, as_real(request), None, ball, certify, x0_name)
        return solution._replace(x=as_complex(solution.x))
    method = method._bind(request.b, ball, has_norm=request.norm is not None)

    def second_pass(is_eager: bool) -> SecondPass:
        solves = method._goes_on(n := len(request.b), certify, is_eager)
        gathers = not solves or isinstance(method, Dense) or n <= LARGEST_FOR_DENSE
        return SecondPass(ball, solves, gathers, method._keeps_point())

    run = functools.partial(_solve[is_small(request, method)], ball=ball, certify=certify)
    if is_traced(request, method):
        return run(method, with_remainder(request, A), second_pass=second_pass(is_eager=False))

    # An eager call compiles the second pass only if it needs it.
    solution = run(method, request, second_pass=None)
    then = second_pass(is_eager := not is_traced(solution.status))
    if is_eager:
        gap, status, radius = (
            np.asarray(a).item() for a in (solution.gap, solution.status, request.radius)
        )
        if status == Status.INVALID_INPUT:
            if isinstance(request.norm, Operator):
                SparseRoot(request.norm).require_room("norm")
            _check(method, request).raise_first_fault(x0_name)
            require_room(request)
        if not then.is_needed(gap, status, radius, request.b):
            return _allow_for_narrowing(solution, request, A)
    return _second_pass[is_small(request)](solution, with_remainder(request, A), second_pass=then)


def _allow_for_narrowing(solution: Solution, request: Request, A: Any) -> Solution:
    """Sparse factors resolve more than float32 has kept of A."""
    if not (hasattr(A, "tocsr") and is_narrowed((a := A.tocsr()).data)):
        return solution
    x = np.asarray(solution.x, float)
    error = abs(x @ (a @ x) - x @ (a.astype("float32") @ x)).astype("float32")
    return (
        solution
        if error <= np.asarray(solution.gap)
        else widen_gap(solution, error, request.radius, request.tol)
    )


def _refuse_preconditioner(method: Method) -> None:
    is_preconditioner = lambda node: isinstance(node, Preconditioner)
    if any(map(is_preconditioner, jax.tree.leaves(method, is_preconditioner))):
        raise TypeError("a preconditioner needs real A and b; leave it out for a complex problem")


@functools.partial(jit_by_size, static_argnames=("ball", "certify", "second_pass"))
@precise
def _solve(
    method: Method, given: Request, ball: bool, certify: bool, second_pass: SecondPass | None
) -> Solution:
    request, factor, size, products, checks = _prepare(method, given)
    method, constant = lax.stop_gradient((method, request))
    units = Units.of(size, constant.b, constant.radius, checks.all())

    solution = method._solve(constant, units, ball, certify)
    solution = solution._replace(matvecs=solution.matvecs + products)
    if second_pass is None:
        return solution
    solution = second_pass.apply(solution, given)

    differentiable = functools.partial(
        with_derivatives, request=request, scale=units.scale, plain_steps=method._plain_steps()
    )
    if factor is None:
        return differentiable(solution)
    # x takes only its derivative from the trip to the Euclidean norm and back, which rounds.
    there = differentiable(solution._replace(x=lax.stop_gradient(factor).to_euclidean(solution.x)))
    back = factor.from_euclidean(there.x)
    return there._replace(x=solution.x + (back - lax.stop_gradient(back)))


@functools.partial(jit_by_size, static_argnames=("second_pass",))
def _second_pass(solution: Solution, request: Request, second_pass: SecondPass) -> Solution:
    return second_pass.apply(solution, request)


class _Prepared(NamedTuple):
    request: Request  # In the Euclidean norm, with its matrix in the form that the method takes.
    factor: Factor | None  # Of the norm's matrix M.
    size: Array  # The magnitude of A, roughly.
    products: Any  # Spent on the checks.
    checks: Checks


def _prepare(method: Method, request: Request) -> _Prepared:
    def inspect(request: Request) -> tuple[Request, Array, Array, Any]:
        operator = method._represent(request.operator, request.b)
        findings = method._inspect(lax.stop_gradient(operator), request.b)
        return request._replace(operator=operator), *findings

    request, size, symmetric, products = inspect(request)
    factor = None if request.norm is None else Factor.of(request.norm)
    checks = Checks.of(size, symmetric, request.b, request.radius, request.tol, factor, request.x0)
    if factor is None:
        return _Prepared(request, None, size, products, checks)
    request, size, _, _ = inspect(in_euclidean_norm(request, factor))
    return _Prepared(request, factor, size, 2 * products, checks)


@compiled
def _check(method: Method, request: Request) -> Checks:
    return _prepare(method, request).checks
