"""The one loop that runs every solver. In outline:

    while the solve has not ended:
        while it is not paused:
            step, and pause if the gradient is small, progress has ceased or the steps have run out
        test the point: end the solve, or let it go on

The termination test is expensive, and counts as a step. Under `vmap` a `cond` runs both branches,
so a single loop would pay for it at every step.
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
from riemax.solvers._loop.stopping import Progress, Stopping
from riemax.solvers._problem import Problem
from riemax.solvers._rounding import Noise, least_noise
from riemax.solvers._solver import Solver, advance, apply_move
from riemax.solvers._state import Iterate, State, current, moved_to
from riemax.solvers._termination.unbounded import is_unbounded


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
        solver = self.solver
        progress = loop.progress.after(state, self.problem._least_noise(state))
        # Otherwise the last point is the best: a lower cost may have broken the constraints.
        is_best = progress.is_lowest(state.value) if solver._is_smooth else True
        best = tree.where(is_best, current(state), loop.best)
        unbounded = is_unbounded(self.problem, self.first, state)
        idle = progress.idle_steps > solver._max_idle_steps
        status = first_status(
            (unbounded & solver._cost_is_attainable(state), Status.UNBOUNDED),
            ((state.status == Status.RUNNING) & idle, Status.STALLED),
            otherwise=state.status,
        )
        state = state._replace(status=status)
        return self._pause_if_needed(loop._replace(state=state, best=best, progress=progress))

    def _pause_if_needed(self, loop: Loop) -> Loop:
        awaits_test = self.stopping.awaits_test(self.solver, loop.state)
        loop = loop._replace(paused=awaits_test | ~self._is_running(loop))
        if self.stop is None:
            return loop
        return self.interrupt(loop, self.stop(loop.state), Status.STOPPED)

    # The termination test.

    def _test_termination(self, loop: Loop) -> Loop:
        """End a paused solve, or let it go on. Only the best point so far can succeed."""
        solver, problem, stopping, state = self.solver, self.problem, self.stopping, loop.state
        has_test = problem._is_minimization and not stopping.is_whole_rule(solver)
        rise = state.value - loop.best.value
        noise = problem._noise_if(has_test | (rise > least_noise(state.value)), state)
        is_best = ~(rise > noise.bound)

        is_valid = (state.status != Status.UNBOUNDED) & (state.status != Status.INVALID_INPUT)
        may_succeed = is_best & is_valid & tree.all_finite((state.value, state.grad_norm))
        awaits_test = stopping.awaits_test(solver, state)
        converged = stopping.is_met(solver, state)
        if not (problem._is_minimization or stopping.is_whole_rule(solver)):
            converged |= awaits_test & problem._is_solved(state, solver._default_rtol(state))
        status = first_status(
            (may_succeed & converged, Status.CONVERGED),
            (state.status == Status.CONVERGED, Status.RUNNING),  # Only the solver's own claim.
            otherwise=state.status,
        )
        loop = loop._replace(
            state=state._replace(status=status),
            best=tree.where(is_best, current(state), loop.best),
            paused=jnp.zeros_like(loop.paused),
        )
        if solver._is_smooth and not solver._monotone:
            loop = self._return_to_best(loop, awaits_test & ~is_best & self._has_steps(loop))
        if not has_test:
            return loop

        is_due = (awaits_test & (status == Status.RUNNING)) | (status == Status.STALLED)
        take_test = lambda loop: self._take_test(loop, state, noise)
        return when(may_succeed & is_due & self._has_steps(loop), take_test, loop)

    def _take_test(self, loop: Loop, paused: State, noise: Noise) -> Loop:
        """The solver's test is a step, whose verdict is final."""
        solver, stopping = self.solver, self.stopping
        # XLA would hoist the test out of its loop, and always run it, if it read no carry.
        before = loop.state._replace(status=paused.status)
        move = solver._test(self.problem, before, stopping.tolerance(solver, before), noise)
        state = apply_move(before, move)
        if stopping.atol is not None:
            unmet = (state.status == Status.CONVERGED) & ~stopping.is_met(solver, state)
            status = first_status((unmet, Status.STALLED), otherwise=state.status)
            state = state._replace(status=status)

        progress = tree.where(state.value < before.value, Progress.at(before), loop.progress)
        loop = self._arrive(loop._replace(progress=progress), state)
        goes_on = loop.state.status == Status.RUNNING
        return loop._replace(best=current(state), paused=loop.paused & goes_on)

    def _return_to_best(self, loop: Loop, condition: Array) -> Loop:
        """A solver that may climb can settle above a point that it has seen. Restart it there."""
        memory = self.solver.init_memory(self.problem, loop.best)
        state = moved_to(loop.state, loop.best)._replace(memory=memory)
        restarted = loop._replace(state=tree.cast_like(state, loop.state), paused=condition)
        return tree.where(condition, restarted, loop)
