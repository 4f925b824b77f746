"""Gradient descent, and what the line-search solvers share."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.checks import check_type
from riemax.solvers._line_search import Line, StepRule
from riemax.solvers._problem import Iterate, Problem
from riemax.solvers._solver import Move, Solver, State, stalled_if
from riemax.solvers._wolfe import Wolfe


class LineSearchSolver(Solver):
    """A solver that picks a direction and leaves the step size to a rule."""

    line_search: StepRule

    def __post_init__(self) -> None:
        check_type("line_search", self.line_search, StepRule, "a step rule such as rx.Armijo()")

    @property
    def _monotone(self) -> bool:  # type: ignore[override]
        return self.line_search._monotone


class _Memory(NamedTuple):
    step_size: Array


class GradientDescent(LineSearchSolver):
    """Steps along the negative gradient.

    Attributes:
        line_search: The step rule.
    """

    line_search: StepRule = Wolfe(curvature=0.5)

    def _init(self, problem: Problem, here: Iterate) -> _Memory:
        return _Memory(tree.divide(1, here.grad_norm))

    def _step(self, problem: Problem, state: State, tol: Array) -> Move:
        line = Line(problem, state, tree.neg(state.grad), -(state.grad_norm**2), state.memory.step_size)
        search = self.line_search._search(line)
        step_size = jnp.where(search.found, search.trial.t, line.guess)
        return Move(search.end(line), _Memory(step_size), search.evals, status=stalled_if(~search.found))
