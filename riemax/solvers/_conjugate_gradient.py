"""Nonlinear conjugate gradients."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.tree import Tree
from riemax.solvers._descent import LineSearchSolver
from riemax.solvers._line_search import Line, StepRule
from riemax.solvers._problem import Iterate, Problem
from riemax.solvers._solver import Move, State, stalled_if
from riemax.solvers._wolfe import Wolfe


class _Memory(NamedTuple):
    direction: Tree
    slope: Array
    step_size: Array
    restarted: Array


class ConjugateGradient(LineSearchSolver):
    """Conjugate gradients, restarted whenever a direction fails to descend.

    Attributes:
        line_search: The step rule.
    """

    line_search: StepRule = Wolfe()

    def _init(self, problem: Problem, here: Iterate) -> _Memory:
        return _Memory(tree.neg(here.grad), -(here.grad_norm**2), tree.divide(1, here.grad_norm), jnp.array(True))

    def _step(self, problem: Problem, state: State, tol: Array) -> Move:
        manifold, memory = problem.manifold, state.memory
        line = Line(problem, state, memory.direction, memory.slope, memory.step_size)
        search = self.line_search._search(line)
        new = search.end(line)

        inner = lambda u, v: manifold.inner(new.x, u, v)
        old_direction = manifold.transport(state.x, new.x, memory.direction)
        change = tree.sub(new.grad, manifold.transport(state.x, new.x, state.grad))
        beta = inner(new.grad, change) / inner(old_direction, change)
        slope = beta * inner(new.grad, old_direction) - new.grad_norm**2
        keep = search.found & (beta > 0) & (slope < 0) & jnp.isfinite(slope)
        direction = tree.axpy(jnp.where(keep, beta, 0), old_direction, tree.neg(new.grad))
        slope = jnp.where(keep, slope, -(new.grad_norm**2))

        step_size = jnp.where(search.found, search.trial.t, memory.step_size)
        status = stalled_if(~search.found & memory.restarted)
        return Move(new, _Memory(direction, slope, step_size, ~keep), search.evals, status=status)
