"""`btrs` and `trs`."""

from typing import Any

from jax import Array
from jax.typing import ArrayLike

from riemax._core.checks import check_type
from riemax._linalg.operators import DenseOperator
from riemax.subproblem._dense import Dense
from riemax.subproblem._input import request
from riemax.subproblem._lanczos import Lanczos
from riemax.subproblem._pipeline import Request, solve
from riemax.subproblem._problem import Method
from riemax.subproblem._result import Solution

_LARGEST_FOR_DENSE = 400  # Where Lanczos overtakes Dense on stored matrices of middling difficulty.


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

    `x`, `value` and `multiplier` can be differentiated with respect to A, b, the radius and the norm.

    Args:
        A: A symmetric matrix, definite or not: an array, a SciPy or JAX sparse matrix, an operator, or a JAX function
            `v -> A v`.
        b: A vector.
        radius: A positive number.
        method: One of `rx.subproblem`. By default `Dense()` for an array of up to 400 rows, otherwise `Lanczos()`.
        key: For the random vectors of matrix-free methods. By default a fixed key.
        tol: `success` means `gap <= tol * (|A| radius**2 + |b| radius)`. By default 1e-12 in float64 and 1e-5 in
            float32.
        certify: If false, matrix-free methods skip the search for lower eigenvalues. They then miss the hard case,
            and the status is `UNCERTIFIED`.
        x0: A warm start, such as the solution of a nearby problem. It need not be feasible.
        norm: A positive definite matrix M, or its diagonal, for the constraint `sqrt(x'Mx) = radius`. Then
            `A x + b = multiplier M x`, and the residual is measured in the norm of the inverse of M.

    Raises:
        ValueError: If a value is not finite, A is not symmetric or the radius is not positive. Under `jit` or `vmap`
            the status of that instance is `INVALID_INPUT` instead.

    Examples:
        >>> import riemax as rx
        >>> sol = rx.btrs([[-1, 0], [0, 2]], [0, 3], radius=2)
        >>> print(f"{sol.value:.2f} {sol.success} {sol.hard_case}")
        -3.50 True True
    """
    return _solve(request(A, b, radius, norm, x0, tol, key), method, False, certify)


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

    The arguments are those of `btrs`. The result's `on_boundary` tells whether the constraint is active.
    """
    return _solve(request(A, b, radius, norm, x0, tol, key), method, True, certify)


def default_method(asked: Request) -> Method:
    operator, b, _ = asked.data
    return Dense() if isinstance(operator, DenseOperator) and len(b) <= _LARGEST_FOR_DENSE else Lanczos()


def _solve(asked: Request, method: Method | None, ball: bool, certify: bool) -> Solution:
    method = default_method(asked) if method is None else method
    check_type("method", method, Method, "a method such as rx.subproblem.Lanczos()")
    method = method._bind(asked.data.b, ball, asked.norm is not None)
    return solve(method, asked, ball, bool(certify))
