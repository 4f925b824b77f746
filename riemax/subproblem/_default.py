"""The method that runs if none is named."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.status import Status
from riemax._jax.control import when
from riemax._linalg.krylov.lanczos import budget
from riemax._linalg.operators import DenseOperator, Operator
from riemax._linalg.trust_region.candidate import Candidate
from riemax._linalg.trust_region.defaults import LARGEST_FOR_DENSE
from riemax.subproblem._direct import solve_directly
from riemax.subproblem._input import Request
from riemax.subproblem._methods.base import Method
from riemax.subproblem._methods.dense import Dense
from riemax.subproblem._methods.lanczos import Lanczos
from riemax.subproblem._problem import UnitProblem, Units
from riemax.subproblem._result import Solution, blank_solution

# For the second pass, which at the first size takes minutes on a CPU. A program that holds it
# reserves some 36 matrices whether it runs or not, so under `jit` the second size is the limit.
_LARGEST_EAGER, _LARGEST_TRACED = 2**12, 2**10
FIRST_STEPS = 500  # Enough for a condition number of 1,000, and about the cost of an ordering.
PRODUCTS_PER_STEP = 4  # Two spaces, each of which may be computed twice.
_LEAST_GROWTH = 4  # Of the steps, for a second run to be worth its restart.


def default_method(request: Request) -> Method:
    if request.operator._is_sparse:
        return _LanczosOrFactorized()
    small = isinstance(request.operator, DenseOperator) and len(request.b) <= LARGEST_FOR_DENSE
    return Dense() if small else _DefaultLanczos()


class _DefaultLanczos(Lanczos):
    def _goes_on(self, n: int, certify: bool, is_eager: bool) -> bool:
        return certify and n <= (_LARGEST_EAGER if is_eager else _LARGEST_TRACED)


class _Impatient(Lanczos):
    patience: Any = None

    def _find(self, problem: UnitProblem) -> Candidate:
        return super()._find(problem._replace(patience=self.patience))


class _Round(NamedTuple):
    solution: Solution
    steps: Array  # For the next run of Lanczos's method.
    done: Array


class _LanczosOrFactorized(_DefaultLanczos):
    """Nobody can tell beforehand how long Lanczos's method will take. So it gets a short run, and
    if factoring is dear, a second one that costs as much. Either way, only a factor is lost.
    """

    def _solve(self, request: Request, units: Units, ball: bool, certify: bool) -> Solution:
        most_steps = budget(len(request.b)).steps

        def try_factors(old: _Round) -> _Round:
            gave_up = (old.solution.status == Status.MAX_STEPS) | (old.steps == 0)
            steps = jnp.where(gave_up & (old.steps > 0), old.steps, most_steps)
            worth = jnp.where(old.done, 0, float(_LEAST_GROWTH * PRODUCTS_PER_STEP) * steps)
            found, price = solve_directly(request, ball, worth)

            found = found._replace(matvecs=found.matvecs + old.solution.matvecs)
            done = found.success | ~gave_up | (old.steps == most_steps)
            declined = found.status == Status.INVALID_INPUT
            steps = jnp.where(declined, jnp.fmin(price / PRODUCTS_PER_STEP, most_steps), most_steps)
            solution = tree.where(
                found.success | (found.gap < old.solution.gap), found, old.solution
            )
            return _Round(solution, jnp.maximum(steps, 1).astype("int32"), done)

        def one_round(old: _Round) -> _Round:
            method = _Impatient(patience=jnp.where(old.done, 0, old.steps))
            solution = method._solve(request, units, ball, certify)
            solution = solution._replace(matvecs=solution.matvecs + old.solution.matvecs)
            is_good = (old.steps > 0) & _is_good(solution, request)
            new = _Round(solution, old.steps, old.done | ~units.valid | is_good)
            return when(~new.done, try_factors, new)

        # With a sparse norm, each product of Lanczos's method is two solves on the host.
        has_sparse_norm = isinstance(request.norm, Operator)
        first_steps = jnp.int32(0 if has_sparse_norm else min(FIRST_STEPS, most_steps))
        first = _Round(blank_solution(request.b), first_steps, jnp.array(False))
        return lax.while_loop(lambda last: ~last.done, one_round, first).solution

    def _plain_steps(self) -> int:
        return FIRST_STEPS


def _is_good(solution: Solution, request: Request) -> Array:
    """On a stiff matrix, a gap that is small beside |A| may be large beside the optimum."""
    small_gap = solution.gap <= request.tol**0.75 * abs(solution.value)
    return (solution.success & small_gap) | (solution.status == Status.UNCERTIFIED)
