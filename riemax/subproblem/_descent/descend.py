"""One descent on the sphere: the solvers' own loop, stopped by the subproblem's residual."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from riemax._core import tree
from riemax._core.checks import check_type
from riemax.solvers._loop.driver import Driver
from riemax.solvers._loop.stopping import Stopping
from riemax.solvers._smooth.conjugate_gradient import ConjugateGradient
from riemax.solvers._smooth.gradient_descent import GradientDescent
from riemax.solvers._smooth.lbfgs import LBFGS
from riemax.solvers._solver import Solver, start
from riemax.solvers._state import State
from riemax.subproblem._descent.graph import Graph, Quadratic
from riemax.subproblem._descent.metric import Metric
from riemax.subproblem._problem import UnitProblem

_MOST_REFRESHES = 4  # Of the carried A x, which drifts. The first nearly always suffices.


class Descent(NamedTuple):
    """Where a solver ended."""

    x: Array
    value: Array
    multiplier: Array
    residual: Array
    steps: Array
    products: Array

    @classmethod
    def not_yet(cls, x: Array) -> "Descent":
        zero, unknown = jnp.zeros((), "int32"), jnp.full((), jnp.inf, x.dtype)
        return cls(x, unknown, unknown, unknown, zero, zero)


def check_solver(solver: Any) -> None:
    if solver is None:
        return
    check_type("solver", solver, Solver, "a solver such as rx.ConjugateGradient()")
    if solver.solves != "minimize":
        raise TypeError(f"solver must be one for rx.minimize, got {type(solver).__name__}")
    if getattr(solver, "preconditioner", None) is not None:
        raise ValueError(
            "solver must have no preconditioner of its own; use Reflection(preconditioner=...)"
        )


class _ByResidual(Stopping):
    """`atol` bounds the Euclidean norm of the residual, whatever the metric of the gradient."""

    def given_tolerance(self, state: State) -> Array:
        return self.atol * tree.divide(state.grad_norm, state.aux)

    def is_met(self, solver: Solver, state: State) -> Array:
        return state.aux <= self.atol


class _Refreshing(NamedTuple):
    end: Descent
    refreshes: Array
    done: Array


def descend(
    solver: Solver,
    problem: UnitProblem,
    metric: Metric | None,
    size: Array,
    x: Array,
    target: Array,
    max_steps: int,
    skip: Any,
) -> Descent:
    """Run a solver from x until a fresh product shows a residual of `target`, or it stalls."""
    carried = isinstance(solver, GradientDescent | ConjugateGradient | LBFGS)
    graph = Graph(problem, metric, carried)
    quadratic = Quadratic(Partial(Graph.objective, graph), graph, size)

    def from_a_fresh_product(old: _Refreshing) -> _Refreshing:
        first = start(solver, quadratic, graph.lift(old.end.x))
        steps_left = jnp.where(old.refreshes < _MOST_REFRESHES, max_steps - old.end.steps, 0)
        driver = Driver(solver, quadratic, _ByResidual(target, None, steps_left), first)
        last = driver.run(driver.begin()).state

        products = 2 + last.steps if carried else last.cost_evals - 1 + last.hess_evals
        end = Descent(
            x=last.x.x,
            value=last.value,
            multiplier=graph.multiplier(last.x),
            residual=last.aux,
            steps=old.end.steps + last.steps,
            products=old.end.products + products,
        )
        return _Refreshing(end, old.refreshes + 1, done=(last.steps == 0) | (not carried))

    first = _Refreshing(Descent.not_yet(x), jnp.zeros((), "int32"), jnp.asarray(skip))
    return lax.while_loop(lambda loop: ~loop.done, from_a_fresh_product, first).end
