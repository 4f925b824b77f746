"""When a solve ends, and with which status.

A solver runs until the gradient is small or no step makes progress. A tolerance that the user gave
settles the matter there. Otherwise a small gradient only starts the real test, which does not
depend on units: `second_order_test` for a cost, and the problem's own for a field.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.pytree import Pytree
from riemax._core.status import Status
from riemax._core.tree import Tree
from riemax._jax.control import compute_if
from riemax.solvers._coordinates import FEW_UNKNOWNS
from riemax.solvers._problem import Problem
from riemax.solvers._rounding import least_noise
from riemax.solvers._solver import Solver
from riemax.solvers._state import State
from riemax.solvers._tangent import TangentSpace


class Stopping(Pytree):
    """When to stop. `None` asks for the default. `max_steps` counts from the start of this call."""

    atol: Any
    rtol: Any
    max_steps: Any

    def tolerance(self, solver: Solver, state: State) -> Array:
        """The gradient norm that a solver aims at."""
        if self.atol is not None:
            return self.given_tolerance(state)
        if self.rtol is not None:
            relative = self.given_tolerance(state)
        else:
            relative = solver._default_rtol(state) * state.scale
        return jnp.asarray(state.rounding.grad + relative, state.grad_norm.dtype)

    def given_tolerance(self, state: State) -> Array:
        """`atol + rtol * initial_norm`, with 0 for what the user left out."""
        atol = 0 if self.atol is None else self.atol
        rtol = 0 if self.rtol is None else self.rtol
        return jnp.asarray(atol + rtol * state.initial_norm, state.grad_norm.dtype)

    def meets_given_tolerance(self, solver: Solver, state: State) -> Array:
        """Whether the user's own tolerance is met."""
        given = self.atol is not None or self.rtol is not None
        small_gradient = state.grad_norm <= self.given_tolerance(state)
        return given & small_gradient & _gradient_counts(solver, state)

    def gradient_is_small(self, solver: Solver, state: State) -> Array:
        """Whether it is small enough for the stopping test to run."""
        if self.atol is not None:
            return self.meets_given_tolerance(solver, state)
        small_gradient = solver._gradient_is_small(state, self.tolerance(solver, state))
        return (small_gradient & _gradient_counts(solver, state)) | self.meets_given_tolerance(
            solver, state
        )

    def is_slow(self, solver: Solver, state: State) -> Array:
        """Whether the Newton steps of `second_order_test` should replace the solver's.

        They do if it says so, or if few unknowns have taken a tenth of the default `max_steps`.
        """
        by_default = self.atol is None and self.rtol is None
        descends = solver.solves == "minimize" and not solver._checks_curvature
        few_unknowns = tree.real_size(state.x) <= FEW_UNKNOWNS
        overdue = (descends and few_unknowns) & (state.steps >= solver._max_steps // 10)
        running = state.status == Status.RUNNING
        return by_default & running & (overdue | solver._awaits_newton(state))

    def needs_second_order(self, problem: Problem) -> bool:
        """Whether success may have to wait for `second_order_test`."""
        return self.atol is None and problem._is_minimization

    def passes_at_first_order(self, solver: Solver, problem: Problem, state: State) -> Array:
        """Whether a point with a small gradient is a solution, with no further step."""
        met = self.meets_given_tolerance(solver, state)
        if self.atol is None and not problem._is_minimization:
            return met | problem._is_solved(state, solver._default_rtol(state))
        return met


def _gradient_counts(solver: Solver, state: State) -> Array:
    """Whether the gradient at this state may count towards success."""
    finite = jnp.isfinite(state.value) & jnp.isfinite(state.grad_norm)
    if solver._checks_curvature:
        return finite & (state.status == Status.CONVERGED)
    return finite & (state.status != Status.INVALID_INPUT)


class Progress(NamedTuple):
    """The lowest cost and gradient norm of one call, and the steps since either fell."""

    value: Array
    grad_norm: Array
    idle_steps: Array

    @classmethod
    def at(cls, state: State) -> "Progress":
        return cls(state.value, state.grad_norm, jnp.zeros_like(state.steps))

    def after(self, state: State, noise: Array) -> "Progress":
        cost_fell = state.value < self.value - noise
        # Norms from before the cost last fell, such as those near a saddle, are forgotten.
        either_fell = cost_fell | (state.grad_norm < self.grad_norm)
        return Progress(
            value=jnp.where(cost_fell, state.value, self.value),
            grad_norm=jnp.where(either_fell, state.grad_norm, self.grad_norm),
            idle_steps=jnp.where(either_fell, 0, self.idle_steps + 1),
        )

    def is_lowest(self, value: Array) -> Array:
        return value <= self.value + least_noise(value)


def is_unbounded(problem: Problem, first: State, state: State) -> Array:
    """Whether the cost keeps falling while it, or x, dwarfs the start beyond rounding."""
    if not problem._may_be_unbounded:
        return jnp.array(False)
    eps = tree.eps((state.x, state.value))
    huge = jnp.maximum(jnp.finfo(state.value.dtype).max ** 0.5, abs(first.value) / eps)
    overflows = (state.value < -huge) & (state.grad_norm >= state.scale)

    # x has grown by a factor of 1 / eps^2.
    far_out = tree.largest(state.x) * eps**2 > jnp.maximum(tree.largest(first.x), 1)

    def shrank(now: Array, then: Array) -> Array:
        return jnp.any((now != 0) & (abs(now) < eps**2 * jnp.minimum(abs(then), 1)))

    # Infinity may also lie at an edge, as 0 does on `Positive`. There the metric grows instead.
    near_zero = jnp.stack(jax.tree.leaves(jax.tree.map(shrank, state.x, first.x))).any()
    fall = first.value - state.value

    def keeps_falling(x: Tree) -> Array:
        """Whether a change of the runaway parts of x by their own size would add to the fall."""
        space, ones = TangentSpace(problem.manifold, x), jax.tree.map(jnp.ones_like, x)
        metrics = space.sizes(ones), TangentSpace(problem.manifold, first.x).sizes(ones)

        def runs_away(a: Array, grad: Array, metric: Array, first_metric: Array) -> Array:
            at_an_edge = metric * eps**2 > jnp.maximum(first_metric, 1)
            pushed_back = (jnp.sign(a).conj() * grad).real < 0
            return (far_out | (at_an_edge & ~pushed_back)).astype(metric.dtype)

        runaway = jax.tree.map(runs_away, x, state.grad, *metrics)
        slopes = tree.rescale(runaway, space.sizes(state.grad))
        return tree.dot(slopes, space.sizes(space.project(x))) > eps**0.5 * fall

    suspect = (far_out | near_zero) & (fall > 0)
    return overflows | compute_if(suspect, keeps_falling, state.x, jnp.zeros_like(suspect))
