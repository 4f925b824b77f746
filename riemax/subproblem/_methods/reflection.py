"""Descent on the sphere, with a reflection to leave the wrong minimiser."""

from jax import Array

from riemax._core.checks import check_count
from riemax._core.pytree import static
from riemax._linalg.trust_region.candidate import Candidate
from riemax.solvers._solver import Solver
from riemax.subproblem._descent.descend import check_solver
from riemax.subproblem._descent.preconditioners import Preconditioner, check_preconditioner
from riemax.subproblem._descent.rounds import descend_and_reflect
from riemax.subproblem._methods.base import Method
from riemax.subproblem._problem import UnitProblem


class Reflection(Method):
    """Any solver from a random point. If that ends at the wrong minimiser, reflect and go on:

        x <- x - 2 (u'x) u, for the lowest eigenvector u

    This is algorithm 3 of Mor, Shustin and Avron. The eigenvector comes from the Lanczos process
    that checks the certificate, so it is found only when needed. A step of `GradientDescent`,
    `ConjugateGradient` or `LBFGS` takes one product with A, line search included.

    Args:
        solver: A solver for `minimize`; by default `ConjugateGradient()`.
        preconditioner: A seed M, from `sketch`, `diagonal` or `shifted_solve`. The solver then
            works in the metric of `preconditioned_sphere`, and the certificate is preconditioned
            too.
        max_steps: The most steps from the start, and after each reflection.

    Examples:
        >>> import riemax as rx
        >>> sol = rx.btrs([[-1, 0], [0, 2]], [1, 0], method=rx.subproblem.Reflection(rx.LBFGS()))
        >>> print(f"{sol.success} {sol.value:.4f}")
        True -1.5000
    """

    solver: Solver | None = None
    preconditioner: Preconditioner | None = None
    max_steps: int = static(default=20_000, kw_only=True)

    def __post_init__(self) -> None:
        check_count("max_steps", self.max_steps)
        check_solver(self.solver)
        if self.preconditioner is not None:
            check_preconditioner(self.preconditioner)

    def _find(self, problem: UnitProblem) -> Candidate:
        return descend_and_reflect(problem, self.max_steps, self.solver, self.preconditioner)

    def _bind(self, b: Array, ball: bool, has_norm: bool) -> Method:
        if self.preconditioner is None:
            return self
        if has_norm:
            raise ValueError("a preconditioner is for the Euclidean norm: pass either it or norm")
        return self._replace(preconditioner=self.preconditioner._bind(b))
