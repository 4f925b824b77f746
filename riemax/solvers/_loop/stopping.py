"""The user's tolerances, and the progress that keeps a solve going.

A solver runs until the gradient is small or no step makes progress. A tolerance that the user gave
settles the matter there. Otherwise the termination test does, which does not depend on units.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from riemax._core.pytree import Pytree
from riemax.solvers._rounding import least_noise
from riemax.solvers._solver import Solver
from riemax.solvers._state import State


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

    def is_met(self, solver: Solver, state: State) -> Array:
        """Whether the user's own tolerance is."""
        given = self.atol is not None or self.rtol is not None
        small_gradient = state.grad_norm <= self.given_tolerance(state)
        return given & small_gradient & solver._gradient_counts(state)

    def awaits_test(self, solver: Solver, state: State) -> Array:
        """Whether x may be a solution."""
        met = self.is_met(solver, state)
        if self.is_whole_rule(solver):
            return met
        awaits_newton = self.rtol is None and solver._awaits_newton(state)
        return met | awaits_newton | solver._awaits_test(state, self.tolerance(solver, state))

    def is_whole_rule(self, solver: Solver) -> bool:
        """Whether the user's tolerance takes the place of the termination test."""
        return self.atol is not None and solver._is_smooth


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
