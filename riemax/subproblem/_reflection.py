"""Algorithm 3 of Mor, Shustin and Avron."""

import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.checks import check_type
from riemax._core.pytree import static
from riemax._linalg.krylov_trs import Candidate
from riemax.solvers._conjugate_gradient import ConjugateGradient
from riemax.subproblem._descent import Descent
from riemax.subproblem._preconditioners import Preconditioner
from riemax.subproblem._problem import Method, UnitProblem
from riemax.subproblem._rounds import Riemannian, Spectrum, given_or

_LONGEST_PUSH = 0.1


class Reflection(Riemannian):
    """Any solver from a random point, and a reflection in the lowest eigenvector if it ends at the wrong minimiser.

    The eigenvector comes from the Lanczos process that checks the certificate, so it is found only when needed. A
    step of `GradientDescent`, `ConjugateGradient` or `LBFGS` takes one product with A, line search included.

    Attributes:
        solver: A solver for `minimize`; by default `ConjugateGradient()`.
        preconditioner: A seed M, from `sketch`, `diagonal` or `shifted_solve`. The solver then works in the metric of
            `preconditioned_sphere`, and the certificate is preconditioned too.
        max_steps: The most steps from the start, and after each reflection.
    """

    preconditioner: Preconditioner | None = None
    max_steps: int = static(default=20_000, kw_only=True)

    def __post_init__(self) -> None:
        self._check(self.max_steps)
        if self.preconditioner is not None:
            check_type(
                "preconditioner", self.preconditioner, Preconditioner, "made by sketch, diagonal or shifted_solve"
            )

    def _bind(self, b: Array, ball: bool, has_norm: bool) -> Method:
        if self.preconditioner is None:
            return self
        if has_norm:
            raise ValueError("a preconditioner is for the Euclidean norm: pass either it or norm")
        return self._replace(preconditioner=self.preconditioner._bind(b))

    def _starts(self, problem: UnitProblem) -> list[Array]:
        random = problem.noise(1)
        random = jnp.where(tree.dot(random, problem.b) > 0, -random, random)
        # Without the certificate there is no reflection, and -b is the likelier start to need none.
        return [
            given_or(problem, random if problem.certify else jnp.where(jnp.any(problem.b != 0), -problem.b, random))
        ]

    def _restart(self, problem: UnitProblem, best: Descent, spectrum: Spectrum) -> Array:
        """Give `u'x` the sign opposite to `u'b`. If it is 0, x is a saddle: push it along u."""
        u = spectrum.vector
        along, pull = tree.dot(u, best.x), tree.dot(u, problem.b)
        depth = tree.divide(best.multiplier - spectrum.value, spectrum.norm + tree.norm(problem.b))
        length = jnp.maximum(abs(along), jnp.minimum(tree.safe_sqrt(depth), _LONGEST_PUSH))
        return best.x + (jnp.where(pull > 0, -length, length) - along) * u

    def _solve(self, problem: UnitProblem) -> Candidate:
        return self._rounds(problem, self.solver or ConjugateGradient(), self.preconditioner, self.max_steps)
