"""Gradient descent, and what the line-search solvers share."""

from typing import NamedTuple

from jax import Array

from riemax._core import tree
from riemax._core.checks import check_type
from riemax.solvers._backtracking import Backtracking
from riemax.solvers._line_search import Line, Pace, StepRule, first_pace
from riemax.solvers._problem import Iterate, Problem
from riemax.solvers._solver import Move, Solver, State, stalled_if


class LineSearchSolver(Solver):
    """A solver that picks a direction and leaves the step size to a rule."""

    line_search: StepRule

    def __post_init__(self) -> None:
        check_type("line_search", self.line_search, StepRule, "a step rule such as rx.Armijo()")

    @property
    def _monotone(self) -> bool:  # type: ignore[override]
        return self.line_search._monotone


def steepest_line(problem: Problem, state: State, pace: Pace) -> Line:
    return Line(problem, state, tree.neg(state.grad), -(state.grad_norm**2), pace)


class _Memory(NamedTuple):
    pace: Pace


class GradientDescent(LineSearchSolver):
    """Steps along the negative gradient.

    Attributes:
        line_search: The step rule.
    """

    line_search: StepRule = Backtracking()

    def _init(self, problem: Problem, here: Iterate) -> _Memory:
        return _Memory(first_pace(tree.divide(1, here.grad_norm)))

    def _step(self, problem: Problem, state: State, tol: Array) -> Move:
        line = steepest_line(problem, state, state.memory.pace)
        search = self.line_search._search(line)
        memory, status = _Memory(search.pace(line)), stalled_if(~search.found)
        return Move(search.end(line), memory, search.evals, status=status)
