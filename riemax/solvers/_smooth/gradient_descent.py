"""Gradient descent."""

from typing import NamedTuple

from jax import Array

from riemax._core import tree
from riemax.solvers._line_search.backtracking import Backtracking
from riemax.solvers._line_search.line import (
    LastSearch,
    LineSearchSolver,
    StepRule,
    steepest_line,
)
from riemax.solvers._problem import Problem
from riemax.solvers._solver import Move, stalled_if
from riemax.solvers._state import Iterate, State


class _Memory(NamedTuple):
    pace: LastSearch


class GradientDescent(LineSearchSolver):
    """Steps along the negative gradient g, with the step size t from a rule:

        x <- retract(x, -t g)

    See Boumal, *An Introduction to Optimization on Smooth Manifolds*, section 4.3.

    Args:
        line_search: The step rule.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> solver = rx.GradientDescent()
        >>> result = rx.minimize(jnp.sum, rx.Sphere(4), solver=solver, atol=1e-3)
        >>> print(f"{result.success} {result.value:.4f}")
        True -2.0000
    """

    line_search: StepRule = Backtracking()

    def init_memory(self, problem: Problem, here: Iterate) -> _Memory:
        unit_step = tree.divide(1, here.grad_norm)
        return _Memory(LastSearch(unit_step, self.line_search.init_memory(problem, here)))

    def move(self, problem: Problem, state: State, tol: Array) -> Move:
        step = steepest_line(problem, state, state.memory.pace).follow(self.line_search)
        memory = _Memory(LastSearch(step.guess, step.memory))
        return Move(step.to, memory, step.cost_evals, status=stalled_if(~step.found))
