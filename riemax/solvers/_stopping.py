"""When a solve ends, and with which status.

A solver runs until the gradient is small or no step makes progress. A tolerance that the user gave settles the matter
there. Otherwise a small gradient only starts the real test, which no choice of units can pass: `review` for a cost,
and `FieldProblem.vanishes` for a field.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.control import compute_if
from riemax._core.status import Status
from riemax._core.tree import Tree
from riemax.solvers._coordinates import FEW_UNKNOWNS
from riemax.solvers._linear import TangentSpace, real_size
from riemax.solvers._problem import Problem
from riemax.solvers._rounding import least_noise
from riemax.solvers._solver import Solver, State


class Stopping(NamedTuple):
    """When to stop. `None` asks for the default; `max_steps` counts from where this call starts."""

    atol: Any
    rtol: Any
    max_steps: Any

    def tolerance(self, solver: Solver, state: State) -> Array:
        """The gradient norm that a solver aims at."""
        if self.atol is not None:
            return self.given_tolerance(state)
        relative = default_rtol(solver, state) * state.scale if self.rtol is None else self.given_tolerance(state)
        return jnp.asarray(state.rounding.grad + relative, state.grad_norm.dtype)

    def given_tolerance(self, state: State) -> Array:
        """`atol + rtol * initial_norm`, with 0 for what the user left out."""
        atol, rtol = (0 if given is None else given for given in (self.atol, self.rtol))
        return jnp.asarray(atol + rtol * state.initial_norm, state.grad_norm.dtype)

    def is_met(self, solver: Solver, state: State) -> Array:
        """Whether the user's own tolerance is met."""
        given = self.atol is not None or self.rtol is not None
        return given & _is_sound(solver, state) & (state.grad_norm <= self.given_tolerance(state))

    def is_close(self, solver: Solver, state: State) -> Array:
        """Whether the solver has done its part."""
        if self.atol is not None:
            return self.is_met(solver, state)
        close = _is_sound(solver, state) & solver._is_close(state, self.tolerance(solver, state))
        return close | self.is_met(solver, state)

    def is_slow(self, solver: Solver, state: State) -> Array:
        """Whether a minimiser has spent a tenth of its usual steps on few unknowns. Newton's method then goes on."""
        automatic = self.atol is None and self.rtol is None and solver._entry == "minimize" and not solver._confirms
        few = real_size(state.x) <= FEW_UNKNOWNS
        return (automatic and few) & (state.status == Status.RUNNING) & (state.steps >= solver._max_steps // 10)


def default_rtol(solver: Solver, state: State) -> float:
    single_precision = tree.eps((state.x, state.value)) > jnp.finfo("float64").eps
    return solver._default_rtol[bool(single_precision)]


def _is_sound(solver: Solver, state: State) -> Array:
    """Whether the gradient at this state may count towards success."""
    finite = jnp.isfinite(state.value) & jnp.isfinite(state.grad_norm)
    return finite & (state.status == Status.CONVERGED if solver._confirms else state.status != Status.INVALID_INPUT)


class Record(NamedTuple):
    """The lowest cost and gradient norm of one call, and the steps since either fell."""

    value: Array
    grad_norm: Array
    idle_steps: Array

    @classmethod
    def at(cls, state: State) -> "Record":
        return cls(state.value, state.grad_norm, jnp.zeros_like(state.steps))

    def after(self, value: Array, grad_norm: Array) -> "Record":
        lower = value < self.value - least_noise(value)
        # Norms from before the cost last fell, near a saddle for one, are no yardstick.
        progress = lower | (grad_norm < self.grad_norm)
        return Record(
            value=jnp.where(lower, value, self.value),
            grad_norm=jnp.where(progress, grad_norm, self.grad_norm),
            idle_steps=jnp.where(progress, 0, self.idle_steps + 1),
        )


def is_unbounded(problem: Problem, first: State, state: State) -> Array:
    """Whether the cost keeps falling as it, or x, grows so large that the start is lost in rounding."""
    eps = tree.eps((state.x, state.value))
    huge = jnp.maximum(jnp.finfo(state.value.dtype).max ** 0.5, abs(first.value) / eps)
    overflows = (state.value < -huge) & (state.grad_norm >= state.scale)

    # Infinity may also lie at an edge of the manifold, as 0 does on `Positive`. The metric then grows without bound.
    metric = lambda s: tree.divide(s.grad_norm, tree.largest(s.grad))
    far_out = tree.largest(state.x) * eps**2 > jnp.maximum(tree.largest(first.x), 1)
    far_out |= metric(state) * eps**2 > jnp.maximum(metric(first), 1)
    fall = first.value - state.value

    def keeps_falling(x: Tree) -> Array:
        """Whether a change of each part of x by its own size would add to the fall."""
        space = TangentSpace(problem.manifold, x)
        return tree.dot(space.sizes(state.grad), space.sizes(space.project(x))) > eps**0.5 * fall

    return overflows | compute_if(far_out & (fall > 0), keeps_falling, state.x, jnp.zeros_like(far_out))
