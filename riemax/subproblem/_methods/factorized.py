"""The method for sparse matrices that are ill-conditioned."""

import jax.numpy as jnp

from riemax._linalg.operators import DenseOperator, Operator
from riemax.subproblem._direct import solve_directly
from riemax.subproblem._input import Request
from riemax.subproblem._methods.base import Method
from riemax.subproblem._problem import Units
from riemax.subproblem._result import Solution


class Factorized(Method):
    """Factor the sparse matrix `A - mu` for a few values of mu, until x has the right length:

        A - mu = L D L', with D positive
        x = -(A - mu)^-1 b, plus the lowest eigenvector in the hard case

    See Moré and Sorensen, *Computing a trust region step* (1983), whose lambda is -mu. The time
    hardly depends on the condition number. The positive pivots D are the certificate, so it cannot
    be wrong by chance. The gap is closed to `tol` times the optimum itself, as far as rounding
    allows, however large the norm of A is.

    SciPy does the factoring, on the host and in double precision. A factor that would not fit in
    memory is refused before it is begun. The certificate costs nothing, so the method ignores
    `certify=False`.

    Examples:
        >>> import jax.numpy as jnp, scipy.sparse, riemax as rx
        >>> stiff = scipy.sparse.diags([1.0, 1e6, 1e12])
        >>> sol = rx.btrs(stiff, jnp.array([1.0, 0, 0]), method=rx.subproblem.Factorized())
        >>> print(f"{sol.success} {sol.value:.4f}")
        True -0.5000
    """

    def _solve(self, request: Request, units: Units, ball: bool, certify: bool) -> Solution:
        return solve_directly(request, ball, worth=jnp.where(units.valid, jnp.inf, 0)).solution

    def _plain_steps(self) -> int:
        return 0

    def _check_matrix(self, operator: Operator) -> None:
        if not (operator._is_sparse or isinstance(operator, DenseOperator)):
            raise TypeError(
                "Factorized() needs the entries of A, as a sparse matrix; "
                "for a function, use rx.subproblem.Lanczos()"
            )
