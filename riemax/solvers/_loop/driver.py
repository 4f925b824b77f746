"""The one loop that runs every solver. In outline:

    while the solve has not ended:
        while it is not paused:
            step, and pause if the gradient is small, progress has ceased or the steps have run out
        test the point: end the solve, or let it go on

The expensive part of the termination test is that of second order. It measures how far the cost
can still fall, and counts as a step. Under `vmap` a `cond` runs both branches, so a single loop
would pay for it at every step.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.pytree import Pytree
from riemax._core.status import Status, first_status
from riemax._jax.compaction import OUTER, while_compacted
from riemax._jax.control import when
from riemax.solvers._problem import Problem
from riemax.solvers._rounding import Noise, least_noise
from riemax.solvers._solver import Solver, advance, apply_move
from riemax.solvers._state import Iterate, State, current, moved_to
from riemax.solvers._termination.second_order import second_order_test
from riemax.solvers._termination.stopping import Progress, Stopping, is_unbounded


class Loop(NamedTuple):
    """What the loop carries. Only `state` outlives a call."""

    state: State
    best: Iterate
    progress: Progress
    paused: Array  # Whether the point waits to be tested.
    interruption: Array | None  # `STOPPED`, `TIME_LIMIT` or `RUNNING`. None if neither can happen.


# `observe(loop, stepped, active)` is called after each step and each test. The flags say which
# instances of a batch have just taken a step, and which took part at all.
Observer = Callable[[Loop, Array, Array], Loop]


def unobserved(loop: Loop, stepped: Array, active: Array) -> Loop:
    return loop


class Driver(Pytree):
    """What stays fixed during one call, which starts at the state `first`."""

    solver: Solver
    problem: Problem
    stopping: Stopping
    first: State
    stop: Callable[[State], Any] | None = None

    def begin(self) -> Loop:
        first = self.first
        interruption = None if self.stop is None else jnp.int32(Status.RUNNING)
        loop = Loop(first, current(first), Progress.at(first), jnp.array(False), interruption)
        return self._pause_if_needed(loop)

    def run(
        self,
        loop: Loop,
        within_budget: Callable[[State], Any] = lambda state: True,
        observe: Observer = unobserved,
        pooled: bool = False,
    ) -> Loop:
        """Go on until the solve ends, or the caller's budget does. A later call continues exactly.

        The budget is the work of one slice, or the steps up to the next row of the history.
        If `pooled`, the instances of a batch do not wait for each other.
        """
        width = self.solver._pool_width
        inner = functools.partial(while_compacted, width=width) if pooled else lax.while_loop
        outer = functools.partial(while_compacted, width=OUTER) if pooled else lax.while_loop

        def may_step(loop: Loop) -> Array:
            return self._is_running(loop) & ~loop.paused & within_budget(loop.state)

        def may_test(loop: Loop) -> Array:
            # The test may take a step. So it needs budget, unless no step is left anyway.
            return loop.paused & (within_budget(loop.state) | ~self._has_steps(loop))

        def step(loop: Loop) -> Loop:
            active = may_step(loop)
            return observe(self._step(loop, active), active, active)

        def step_and_test(loop: Loop) -> Loop:
            paused = inner(may_step, step, loop)
            tested = when(may_test(paused), self._test_termination, paused, inner)
            stepped = tested.state.steps > paused.state.steps
            return observe(tested, stepped, self.is_unfinished(loop))

        return outer(lambda loop: may_step(loop) | may_test(loop), step_and_test, loop)

    def steps_taken(self, state: State) -> Array:
        return state.steps - self.first.steps

    def is_unfinished(self, loop: Loop) -> Array:
        return self._is_running(loop) | loop.paused

    def interrupt(self, loop: Loop, condition: Array, status: Status) -> Loop:
        """If the condition holds, allow no further step."""
        hit = condition & self.is_unfinished(loop) & (loop.interruption == Status.RUNNING)
        interruption = first_status((hit, status), otherwise=loop.interruption)
        return loop._replace(paused=loop.paused | hit, interruption=interruption)

    def final_status(self, loop: Loop) -> Array:
        """How a finished solve ended."""
        status = loop.state.status
        if not self.solver._is_built_in:  # It may have forgotten to retract.
            outside = (status == Status.CONVERGED) & ~self.problem.manifold.contains(loop.best.x)
            status = first_status((outside, Status.INVALID_INPUT), otherwise=status)
        if loop.interruption is not None:
            # A stalled solver may be at a minimum, which only the skipped test could tell.
            undecided = (status == Status.RUNNING) | (status == Status.STALLED)
            interrupted = undecided & (loop.interruption != Status.RUNNING)
            status = first_status((interrupted, loop.interruption), otherwise=status)
        return first_status((status == Status.RUNNING, Status.MAX_STEPS), otherwise=status)

    def _has_steps(self, loop: Loop) -> Array:
        has_steps = self.steps_taken(loop.state) < self.stopping.max_steps
        if loop.interruption is None:
            return has_steps
        return has_steps & (loop.interruption == Status.RUNNING)

    def _is_running(self, loop: Loop) -> Array:
        return (loop.state.status == Status.RUNNING) & self._has_steps(loop)

    # Stepping.

    def _step(self, loop: Loop, active: Array) -> Loop:
        # A batch steps its inactive instances too, and drops the step. With an infinite tolerance,
        # their inner solves return at once.
        tol = jnp.where(active, self.stopping.tolerance(self.solver, loop.state), jnp.inf)
        return self._arrive(loop, advance(self.solver, self.problem, loop.state, tol))

    def _arrive(self, loop: Loop, state: State) -> Loop:
        """Take note of a new state."""
        progress = loop.progress.after(state, self.problem._least_noise(state))
        best = tree.where(self._is_best(progress, state), current(state), loop.best)
        idle = progress.idle_steps > self.solver._max_idle_steps
        status = first_status(
            (self._is_unbounded(state), Status.UNBOUNDED),
            ((state.status == Status.RUNNING) & idle, Status.STALLED),
            otherwise=state.status,
        )
        state = state._replace(status=status)
        return self._pause_if_needed(loop._replace(state=state, best=best, progress=progress))

    def _is_best(self, progress: Progress, state: State) -> Array:
        return progress.is_lowest(state.value)

    def _is_unbounded(self, state: State) -> Array:
        return is_unbounded(self.problem, self.first, state)

    def _pause_if_needed(self, loop: Loop) -> Loop:
        loop = loop._replace(paused=self._should_test(loop.state) | ~self._is_running(loop))
        if self.stop is None:
            return loop
        return self.interrupt(loop, self.stop(loop.state), Status.STOPPED)

    def _should_test(self, state: State) -> Array:
        solver, stopping = self.solver, self.stopping
        return stopping.gradient_is_small(solver, state) | stopping.is_slow(solver, state)

    # The termination test.

    def _test_termination(self, loop: Loop) -> Loop:
        """End a paused solve, or let it go on. Only the best point so far can succeed."""
        solver, problem, stopping = self.solver, self.problem, self.stopping
        if not solver._monotone:
            loop = self._return_to_best(loop)
        state = loop.state

        needs_second_order = stopping.needs_second_order(problem)
        rise = state.value - loop.best.value
        noise = problem._noise_if(needs_second_order | (rise > least_noise(state.value)), state)
        is_best = ~(rise > noise.bound)

        small = (
            is_best & (state.status != Status.UNBOUNDED) & stopping.gradient_is_small(solver, state)
        )
        converged = small & stopping.passes_at_first_order(solver, problem, state)
        status = first_status(
            (converged, Status.CONVERGED),
            (state.status == Status.CONVERGED, Status.RUNNING),  # Only the solver's own claim.
            otherwise=state.status,
        )
        loop = loop._replace(
            state=state._replace(status=status),
            best=tree.where(is_best, current(state), loop.best),
            paused=jnp.zeros_like(loop.paused),
        )
        if not needs_second_order:
            return loop

        stuck = is_best & ((state.status == Status.STALLED) | stopping.is_slow(solver, state))
        is_due = (small | stuck) & ~converged & self._has_steps(loop)
        return when(is_due, lambda loop: self._test_second_order(loop, noise, small), loop)

    def _test_second_order(self, loop: Loop, noise: Noise, small: Array) -> Loop:
        """Take the step of `second_order_test`, whose verdict is final."""
        move = second_order_test(self.solver, self.problem, loop.state, noise, small)
        # A solver that checks curvature itself cannot succeed on that test alone.
        unconfirmed = self.solver._checks_curvature & ~small & (move.status == Status.CONVERGED)
        status = first_status((unconfirmed, Status.STALLED), otherwise=move.status)
        state = apply_move(loop.state, move._replace(status=status))

        loop = self._arrive(loop._replace(progress=Progress.at(loop.state)), state)
        goes_on = loop.state.status == Status.RUNNING
        return loop._replace(best=current(state), paused=loop.paused & goes_on)

    def _return_to_best(self, loop: Loop) -> Loop:
        """A solver that may climb can settle above a point that it has seen. Restart it there."""
        state, best = loop.state, loop.best
        settled = self._should_test(state) & self._has_steps(loop)
        suspect = settled & (state.value > best.value + least_noise(state.value))
        noise = self.problem._noise_if(suspect, state)
        higher = suspect & (state.value > best.value + noise.bound)

        memory = self.solver.init_memory(self.problem, best)
        restarted = tree.cast_like(moved_to(state, best)._replace(memory=memory), state)
        return loop._replace(state=tree.where(higher, restarted, state))
