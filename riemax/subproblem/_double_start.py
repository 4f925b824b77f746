"""Algorithms 1 and 2 of Mor, Shustin and Avron."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from riemax._core.pytree import static
from riemax._linalg.krylov_trs import Candidate
from riemax._linalg.tridiagonal import unit_norm
from riemax.solvers._backtracking import Armijo
from riemax.solvers._descent import GradientDescent
from riemax.solvers._solver import Solver
from riemax.subproblem._problem import UnitProblem
from riemax.subproblem._rounds import Riemannian, given_or

# For a matrix of size about 1. It stands in for 1 / |b| when b is 0, and spares a tiny b its many halvings.
_LONGEST_STEP = 1e3
_SUFFICIENT_DECREASE = 0.25  # Far less would accept steps that barely damp the steepest direction.


def bounded_descent(b: Array) -> Solver:
    """Gradient descent with steps of at most 1 / |b|, under which no `(u'x)(u'b)` of a lowest u turns positive."""
    first: Any = jnp.minimum(1 / unit_norm(b)[1], _LONGEST_STEP)
    return GradientDescent(Armijo(first, 0.5, _SUFFICIENT_DECREASE))


class DoubleStart(Riemannian):
    """Gradient descent from `-b / |b|` and from a random point; the lower end wins.

    With steps of at most `1 / |b|`, the first start reaches the global minimiser in the easy case, and the second in
    the hard case. The descent uses no spectral information: only the certificate does, and it spares the second start
    if the first has won. Each step takes one product with A. A warm start is tried before both.

    Attributes:
        solver: Another solver for `minimize` in place of that descent. It may be faster, but loses the guarantee.
        max_steps: The most steps from each start.
    """

    max_steps: int = static(default=20_000, kw_only=True)

    def __post_init__(self) -> None:
        self._check(self.max_steps)

    def _starts(self, problem: UnitProblem) -> list[Array]:
        random, (downhill, b_norm) = problem.noise(1), unit_norm(-problem.b)
        both = [jnp.where(b_norm > 0, downhill, random), random]
        if problem.x0 is None:
            return both
        return [given_or(problem, both[0]), *([] if problem.single_start else both)]

    def _solve(self, problem: UnitProblem) -> Candidate:
        return self._rounds(problem, self.solver or bounded_descent(problem.b), None, self.max_steps)
