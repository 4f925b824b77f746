"""Gradient descent on the sphere, from two starts."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from riemax._core.checks import check_count
from riemax._core.pytree import static
from riemax._linalg.matrix import unit_norm
from riemax._linalg.trust_region.candidate import Candidate
from riemax.solvers._line_search.backtracking import Armijo
from riemax.solvers._smooth.gradient_descent import GradientDescent
from riemax.solvers._solver import Solver
from riemax.subproblem._descent.descend import check_solver
from riemax.subproblem._descent.rounds import descend_in_rounds, normalized_or
from riemax.subproblem._methods.base import Method
from riemax.subproblem._problem import UnitProblem

# For a matrix of size about 1. It stands in for 1 / |b| at b = 0, and spares a tiny b many
# halvings.
_LONGEST_STEP = 1e3
_SUFFICIENT_DECREASE = 0.25  # Far less would accept steps that barely damp the steepest direction.


class DoubleStart(Method):
    """Gradient descent from `-b / |b|` and from a random point; the lower end wins.

    With steps of at most `1 / |b|`, the first start reaches the global minimiser in the easy case,
    and the second in the hard case. These are algorithms 1 and 2 of Mor, Shustin and Avron.

    The descent uses no spectral information. Only the certificate does, and it spares the second
    start if the first has won. Each step takes one product with A. A warm start is tried first.

    Args:
        solver: Another solver for `minimize` in place of that descent. It may be faster, but loses
            the guarantee.
        max_steps: The most steps from each start.

    Examples:
        >>> import riemax as rx
        >>> sol = rx.btrs([[-1, 0], [0, 2]], [1, 0], method=rx.subproblem.DoubleStart())
        >>> print(f"{sol.success} {sol.value:.4f}")
        True -1.5000
    """

    solver: Solver | None = None
    max_steps: int = static(default=20_000, kw_only=True)

    def __post_init__(self) -> None:
        check_count("max_steps", self.max_steps)
        check_solver(self.solver)

    def _find(self, problem: UnitProblem) -> Candidate:
        random = problem.noise(1)
        downhill = normalized_or(-problem.b, random)
        if problem.sure_start is not None:
            starts = [normalized_or(problem.sure_start, downhill)]
        elif problem.x0 is not None:
            starts = [normalized_or(problem.x0, downhill), downhill, random]
        else:
            starts = [downhill, random]
        solver = self.solver or bounded_descent(problem.b)
        return descend_in_rounds(problem, solver, starts, self.max_steps)


def bounded_descent(b: Array) -> Solver:
    """Steps of at most `1 / |b|`: then no `(u'x)(u'b)` of a lowest eigenvector u turns positive."""
    first: Any = jnp.minimum(1 / unit_norm(b)[1], _LONGEST_STEP)
    return GradientDescent(Armijo(first, 0.5, _SUFFICIENT_DECREASE))
