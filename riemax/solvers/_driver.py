"""The one loop that runs every solver: stopping, history, progress and the best point."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.control import when
from riemax._core.status import Status, first_status
from riemax._core.tree import Tree
from riemax.solvers._field import FieldProblem
from riemax.solvers._problem import Iterate, Problem
from riemax.solvers._progress import Reporter
from riemax.solvers._result import History, Result
from riemax.solvers._review import review
from riemax.solvers._rounding import Noise, least_noise
from riemax.solvers._solver import Solver, State, advance, apply_move, cast_like, check_state, current, start
from riemax.solvers._stopping import Record, Stopping, default_rtol, is_unbounded


class _Loop(NamedTuple):
    state: State
    best: Iterate
    record: Record
    paused: Array  # Whether the solver waits for a verdict.


class _Driver(NamedTuple):
    """The parts of one call, which starts at the state `first`."""

    solver: Solver
    problem: Problem
    stopping: Stopping
    first: State

    def has_steps(self, state: State, limit: Any) -> Array:
        return state.steps - self.first.steps < limit

    def arrive(self, loop: _Loop, state: State) -> _Loop:
        """Note a new state, and pause if the solve may end there."""
        record = loop.record.after(state.value, state.grad_norm)
        best = tree.where(state.value <= record.value + least_noise(state.value), current(state), loop.best)
        status = first_status(
            (is_unbounded(self.problem, self.first, state), Status.UNBOUNDED),
            ((state.status == Status.RUNNING) & (record.idle_steps > self.solver._patience), Status.STALLED),
            otherwise=state.status,
        )
        state = state._replace(status=status)
        return _Loop(state, best, record, self.may_end(state))

    def may_end(self, state: State) -> Array:
        out_of_steps = ~self.has_steps(state, self.stopping.max_steps)
        return self.is_due(state) | (state.status != Status.RUNNING) | out_of_steps

    def is_due(self, state: State) -> Array:
        return self.stopping.is_close(self.solver, state) | self.stopping.is_slow(self.solver, state)

    def step(self, loop: _Loop, active: Array) -> _Loop:
        """In a batch, instances that are not active step too, and drop the step. Their inner solves end at once."""
        tol = jnp.where(active, self.stopping.tolerance(self.solver, loop.state), jnp.inf)
        return self.arrive(loop, advance(self.solver, self.problem, loop.state, tol))

    def judge(self, loop: _Loop) -> _Loop:
        """End a paused solve, or let it go on."""
        solver, problem, stopping = self.solver, self.problem, self.stopping
        reviews = stopping.atol is None and not isinstance(problem, FieldProblem)
        loop, noise, is_best = self.compare_with_best(loop, always_measure=reviews)
        state = loop.state
        bounded = state.status != Status.UNBOUNDED
        close = is_best & bounded & stopping.is_close(solver, state)
        stalled = is_best & (state.status == Status.STALLED)

        converged = close & stopping.is_met(solver, state)
        if stopping.atol is None and isinstance(problem, FieldProblem):
            converged |= close & problem.vanishes(state, default_rtol(solver, state), state.status != Status.RUNNING)
        status = first_status(
            (converged, Status.CONVERGED), (state.status == Status.CONVERGED, Status.RUNNING), otherwise=state.status
        )
        loop = loop._replace(state=state._replace(status=status), paused=jnp.zeros_like(loop.paused))
        if not reviews:
            return loop

        def take_review_step(loop: _Loop) -> _Loop:
            move = review(solver, problem, loop.state, noise, close)
            unconfirmed = solver._confirms & ~close & (move.status == Status.CONVERGED)
            move = move._replace(status=first_status((unconfirmed, Status.STALLED), otherwise=move.status))
            state = apply_move(loop.state, move)
            loop = self.arrive(loop._replace(record=Record.at(loop.state)), state)
            return loop._replace(best=current(state), paused=loop.paused & (loop.state.status == Status.RUNNING))

        slow = is_best & stopping.is_slow(solver, state)
        due = (close | stalled | slow) & ~converged & self.has_steps(state, stopping.max_steps)
        return when(due, take_review_step, loop)

    def compare_with_best(self, loop: _Loop, always_measure: bool) -> tuple[_Loop, Noise, Array]:
        """The rounding error at the current point, and whether that point is the best to within it."""
        state = loop.state
        if not self.solver._monotone:
            loop = self.return_to_best(loop)
            state = loop.state
        rise = state.value - loop.best.value
        noise = self.problem.noise_if(always_measure | (rise > least_noise(state.value)), state)
        is_best = ~(rise > noise.bound)
        return loop._replace(best=tree.where(is_best, current(state), loop.best)), noise, is_best

    def return_to_best(self, loop: _Loop) -> _Loop:
        """A solver that may climb can settle above a point that it has seen. It then starts afresh from that point."""
        state = loop.state
        settled = self.is_due(state) & self.has_steps(state, self.stopping.max_steps)
        suspect = settled & (state.value > loop.best.value + least_noise(state.value))
        higher = suspect & (state.value > loop.best.value + self.problem.noise_if(suspect, state).bound)
        fresh = state._replace(**loop.best._asdict(), memory=self.solver._init(self.problem, loop.best))
        return loop._replace(state=tree.where(higher, cast_like(fresh, state), state))

    def run_until(self, loop: _Loop, limit: Any, reporter: Reporter | None) -> _Loop:
        """Go on until the solve ends or has taken `limit` steps."""
        max_steps = self.stopping.max_steps
        running = lambda loop, limit: (loop.state.status == Status.RUNNING) & self.has_steps(loop.state, limit)
        stepping = lambda loop: running(loop, limit) & ~loop.paused
        # A verdict may take a step. So it waits for room, unless none will come.
        judging = lambda loop: loop.paused & (self.has_steps(loop.state, limit) | (limit >= max_steps))
        unfinished = lambda loop: running(loop, max_steps) | loop.paused

        def report(loop: _Loop, active: Array) -> _Loop:
            if reporter is None:
                return loop
            return loop._replace(state=reporter.show(loop.state, self.first.steps, max_steps, active, unfinished(loop)))

        def step_and_judge(before: _Loop) -> _Loop:
            loop = lax.while_loop(
                stepping, lambda loop: report(self.step(loop, stepping(loop)), stepping(loop)), before
            )
            return report(when(judging(loop), self.judge, loop), unfinished(before))

        return lax.while_loop(lambda loop: stepping(loop) | judging(loop), step_and_judge, loop)


def _resume(solver: Solver, problem: Problem, old: State) -> State:
    """Counts carry over. So do the tolerances and the solver's memory, unless the data have changed."""
    check_state(solver, problem, old)
    new = start(solver, problem, old.x)
    same = abs(new.value - old.value) <= least_noise(old.value) + new.rounding.value
    drift = problem.manifold.norm(old.x, tree.sub(new.grad, old.grad))
    same &= drift <= new.rounding.grad + tree.eps(old.x) ** 0.5 * old.grad_norm
    # The old value and gradient too: evaluated anew they may differ in the last bit, and so would every later step.
    names = ("value", "grad", "grad_norm", "initial_norm", "scale", "rounding", "decrease", "memory")
    kept = {name: getattr(old, name) for name in names}
    counts = {name: getattr(new, name) + getattr(old, name) for name in ("steps", "cost_evals", "hess_evals")}
    return cast_like(tree.where(same, new._replace(**kept), new)._replace(**counts), new)


@functools.partial(jax.jit, static_argnames=("history_steps", "progress"))
def run(
    solver: Solver,
    problem: Problem,
    x0: Tree,
    stopping: Stopping,
    history_steps: int | None = None,
    progress: bool = False,
) -> Result:
    """Solve from a point or a `State`. `history_steps`, if given, is `max_steps` again, as the history's length."""
    solver, problem = solver._adapt(problem, x0.x if isinstance(x0, State) else x0)
    first = _resume(solver, problem, x0) if isinstance(x0, State) else start(solver, problem, x0)
    negative_tolerance = (first.status == Status.RUNNING) & ~(stopping.tolerance(solver, first) >= 0)
    first = first._replace(status=first_status((negative_tolerance, Status.INVALID_INPUT), otherwise=first.status))
    driver = _Driver(solver, problem, stopping, first)
    reporter = Reporter(type(solver).__name__) if progress else None

    def run_and_note(loop: _Loop, steps: Array) -> tuple[_Loop, History]:
        loop = driver.run_until(loop, steps, reporter)
        reached = loop.state.steps - first.steps == steps
        return loop, History(*(jnp.where(reached, a, jnp.nan) for a in (loop.state.value, loop.state.grad_norm)))

    loop = _Loop(first, current(first), Record.at(first), driver.may_end(first))
    if history_steps is None:
        loop, history = driver.run_until(loop, stopping.max_steps, reporter), None
    else:
        # A buffer in the carry of a batched while loop would be copied at every step; a scan's output is not.
        loop, history = lax.scan(run_and_note, loop, jnp.arange(history_steps + 1, dtype="int32"))

    state, best = loop.state, loop.best
    status = first_status((state.status == Status.RUNNING, Status.MAX_STEPS), otherwise=state.status)
    counts = (state.steps, state.cost_evals, state.hess_evals)
    return Result(best.x, best.value, best.grad_norm, *counts, status, best.aux, history, state)
