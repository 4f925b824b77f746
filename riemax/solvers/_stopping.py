"""When a solve has converged, and when it has stalled."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.status import Status, first_status
from riemax.solvers._problem import Problem, Rounding, extent, value_noise
from riemax.solvers._solver import Solver, State, current

# Tolerances from the start stand unless they are this much looser than those that the end point calls for.
_LEEWAY = 4
# A cost has stopped falling at a few ulps. For a cost near 0 the floor is this share of `tol^2 / curvature`, which in
# float32 is what moving x by a few ulps changes.
_DECREASE_ULPS, _LEAST_DECREASE = 4, 1e-3
# A decrease that slopes promise is rounding if the values have not borne it out after this many steps.
_MOST_EMPTY_PROMISES = 10


class Stopping(NamedTuple):
    """When to stop. `None` asks for the default; `max_steps` counts from where this call starts."""

    atol: Any
    rtol: Any
    max_steps: Any

    def tolerance(self, solver: Solver, state: State) -> Array:
        """`atol + rtol * initial_norm`. The default atol is rounding level, so a start at a solution converges too."""
        tol = state.rounding.grad if self.atol is None else self.atol
        if self.rtol is not None:
            tol = tol + self.rtol * state.initial_norm
        elif self.atol is None:
            tol = tol + _default_rtol(solver, state) * state.scale
        return jnp.asarray(tol, state.grad_norm.dtype)

    def judge(self, solver: Solver, problem: Problem, state: State, record: "Record") -> State:
        """The state with its status, in place of the one that its last step reported."""
        tol = self.tolerance(solver, state)
        sound = (state.status != Status.INVALID_INPUT) & jnp.isfinite(state.value) & jnp.isfinite(state.grad_norm)
        confirmed = state.status == Status.CONVERGED
        going = confirmed | (state.status == Status.RUNNING)
        flat = sound & (state.grad_norm <= tol)
        falling = going & flat & (record.steps_without_low <= _MOST_EMPTY_PROMISES)
        falling &= self.atol is None and self.rtol is None and _may_fall(solver, problem, state, tol)
        status = first_status(
            (sound & ~(tol >= 0), Status.INVALID_INPUT),
            (falling, Status.RUNNING),
            (flat & (confirmed if solver._confirms else True), Status.CONVERGED),
            (going & (record.idle_steps > solver._patience), Status.STALLED),
            (going, Status.RUNNING),
            otherwise=state.status,
        )
        return state._replace(status=status)


class Record(NamedTuple):
    """The best figures of one call, and their age in steps."""

    value: Array  # Lowered only by more than its worst rounding.
    grad_norm: Array
    idle_steps: Array
    low: Array  # The value, lowered by as little as a few ulps.
    steps_without_low: Array

    @classmethod
    def at(cls, state: State) -> "Record":
        zero = jnp.zeros_like(state.steps)
        return cls(state.value, state.grad_norm, zero, state.value, zero)

    def after(self, state: State, tol: Array) -> "Record":
        lower = state.value < self.value - value_noise(state.value, state.rounding)
        new_low = state.value < self.low - _resolution(state)
        # Norms from before the cost last fell, near a saddle for one, are no yardstick.
        better = lower | (state.grad_norm < self.grad_norm)
        return Record(
            value=jnp.where(lower, state.value, self.value),
            grad_norm=jnp.where(better, state.grad_norm, self.grad_norm),
            idle_steps=jnp.where(better | (new_low & (state.grad_norm <= tol)), 0, self.idle_steps + 1),
            low=jnp.where(new_low, state.value, self.low),
            steps_without_low=jnp.where(new_low, 0, self.steps_without_low + 1),
        )


def _default_rtol(solver: Solver, state: State) -> float:
    return solver._default_rtol[bool(tree.eps((state.x, state.value)) > jnp.finfo("float64").eps)]


def _resolution(state: State) -> Array:
    return _DECREASE_ULPS * tree.eps((state.x, state.value)) * abs(state.value)


def _may_fall(solver: Solver, problem: Problem, state: State, tol: Array) -> Array:
    """In a narrow valley the gradient is small beside that on its walls, while the floor still falls a long way."""
    floor = _LEAST_DECREASE * _default_rtol(solver, state) * tol * extent(problem.manifold, state.x)
    return state.decrease > _resolution(state) + floor


def tighten(problem: Problem, state: State) -> State:
    """Fit the default tolerances to the current point: beside a huge gradient at the start, anything looks like 0."""
    noise, scale = (_LEEWAY * a for a in problem.sensitivity(current(state)))
    share = jnp.where(noise < state.rounding.grad, noise / state.rounding.grad, 1)
    return state._replace(
        scale=jnp.fmin(state.scale, scale),
        rounding=Rounding(*(share * a for a in state.rounding)),
        cost_evals=state.cost_evals + 1,
    )
