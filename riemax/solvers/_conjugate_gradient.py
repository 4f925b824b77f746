"""Nonlinear conjugate gradients."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.checks import check_choice
from riemax._core.pytree import static
from riemax._core.tree import Tree
from riemax.solvers._descent import LineSearchSolver
from riemax.solvers._line_search import Line, Pace, StepRule, first_pace
from riemax.solvers._preconditioner import Preconditioned
from riemax.solvers._problem import Iterate, Problem
from riemax.solvers._solver import Move, State, stalled_if
from riemax.solvers._wolfe import Wolfe


class _Products(NamedTuple):
    """Inner products of the gradient g, its change y and the last direction d; z is g preconditioned."""

    gz: Array
    yz: Array
    dy: Array
    dg: Array
    yy: Array  # In the preconditioner's norm.
    last_gz: Array
    last_dg: Array


_BETA: dict[str, Callable[[_Products], Array]] = {
    "fletcher_reeves": lambda p: p.gz / p.last_gz,
    "polak_ribiere": lambda p: p.yz / p.last_gz,
    "hestenes_stiefel": lambda p: p.yz / p.dy,
    "dai_yuan": lambda p: p.gz / p.dy,
    "liu_storey": lambda p: -p.yz / p.last_dg,
    "hager_zhang": lambda p: (p.yz - 2 * p.yy * (p.dg / p.dy)) / p.dy,
}
# Powell's test: these two jam unless restarted when successive gradients are far from orthogonal.
_NEED_RESTARTS, _MOST_OVERLAP = ("fletcher_reeves", "dai_yuan"), 0.2


class _Memory(NamedTuple):
    direction: Tree
    slope: Array
    gz: Array
    pace: Pace
    restarted: Array


class ConjugateGradient(LineSearchSolver, Preconditioned):
    """Conjugate gradients, with beta clipped at 0 and a restart whenever a direction fails to descend.

    Attributes:
        line_search: The step rule.
        beta: `"hestenes_stiefel"`, `"polak_ribiere"`, `"fletcher_reeves"`, `"dai_yuan"`, `"liu_storey"` or
            `"hager_zhang"`.
        preconditioner: A function `(x, v) -> v`, symmetric and positive definite in the metric, that approximates
            the inverse of the Hessian. Its output is projected.
    """

    line_search: StepRule = Wolfe()
    beta: str = static(default="hestenes_stiefel", kw_only=True)
    preconditioner: Callable[[Tree, Tree], Tree] | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("beta", self.beta, _BETA)
        self._check_preconditioner()

    def _init(self, problem: Problem, here: Iterate) -> _Memory:
        manifold = problem.manifold
        z = self._precondition(manifold, here.x, here.grad)
        gz = manifold.inner(here.x, here.grad, z)
        return _Memory(tree.neg(z), -gz, gz, first_pace(tree.divide(1, manifold.norm(here.x, z))), jnp.array(True))

    def _step(self, problem: Problem, state: State, tol: Array) -> Move:
        manifold, memory = problem.manifold, state.memory
        line = Line(problem, state, memory.direction, memory.slope, memory.pace)
        search = self.line_search._search(line)
        new = search.end(line)

        inner = lambda u, v: manifold.inner(new.x, u, v)
        g, z = new.grad, self._precondition(manifold, new.x, new.grad)
        d = manifold.transport(state.x, new.x, memory.direction)
        y = tree.sub(g, manifold.transport(state.x, new.x, state.grad))
        yy = inner(y, self._precondition(manifold, new.x, y))  # Compiled only if the formula reads it.
        p = _Products(inner(g, z), inner(y, z), inner(d, y), inner(d, g), yy, memory.gz, memory.slope)
        beta = _BETA[self.beta](p)
        slope = beta * p.dg - p.gz
        keep = search.found & (beta > 0) & (slope < 0) & jnp.isfinite(slope)
        if self.beta in _NEED_RESTARTS:
            keep &= abs(p.gz - p.yz) < _MOST_OVERLAP * p.gz
        direction = tree.axpy(jnp.where(keep, beta, 0), d, tree.neg(z))

        status = stalled_if(~search.found & memory.restarted)
        memory = _Memory(direction, jnp.where(keep, slope, -p.gz), p.gz, search.pace(line), ~keep)
        return Move(new, memory, search.evals, status=status)
