"""The one loop that runs every solver: stopping, history, progress and the best point."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.status import Status, first_status
from riemax._core.tree import Tree
from riemax.solvers._problem import Iterate, Problem, value_noise
from riemax.solvers._progress import Reporter
from riemax.solvers._result import History, Result
from riemax.solvers._solver import Solver, State, advance, cast_like, check_state, current, start
from riemax.solvers._stopping import Record, Stopping, tighten


class _Loop(NamedTuple):
    state: State
    best: Iterate | None  # Kept only for solvers that may climb.
    record: Record
    reviewed: Array  # Whether the default tolerances were checked at this point.


def _resume(solver: Solver, problem: Problem, old: State) -> State:
    """Counts carry over. So do the tolerances and the solver's memory, unless the data have changed."""
    check_state(solver, problem, old)
    new = start(solver, problem, old.x)
    same = abs(new.value - old.value) <= value_noise(old.value, old.rounding)
    drift = problem.manifold.norm(old.x, tree.sub(new.grad, old.grad))
    same &= drift <= old.rounding.grad + tree.eps(old.x) ** 0.5 * old.grad_norm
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
    first = _resume(solver, problem, x0) if isinstance(x0, State) else start(solver, problem, x0)
    judge = functools.partial(stopping.judge, solver, problem)
    going = lambda state, steps: (state.status == Status.RUNNING) & (state.steps - first.steps < steps)
    reporter = Reporter(type(solver).__name__) if progress else None

    def step(loop: _Loop) -> _Loop:
        tol = stopping.tolerance(solver, loop.state)
        state = advance(solver, problem, loop.state, tol)
        record = loop.record.after(state, tol)
        state = judge(state, record)
        if reporter:
            # In a batch, instances that have ended take this step too, and then drop it.
            active = going(loop.state, stopping.max_steps)
            state = reporter.show(state, first.steps, stopping.max_steps, active, going(state, stopping.max_steps))
        noise = value_noise(state.value, state.rounding)
        best = loop.best and tree.where(state.value <= loop.best.value + noise, current(state), loop.best)
        return _Loop(state, best, record, jnp.array(False))

    def run_until(loop: _Loop, steps: Any) -> _Loop:
        descend = lambda loop: lax.while_loop(lambda loop: going(loop.state, steps), step, loop)
        if stopping.atol is not None:
            return descend(loop)

        def descend_and_review(loop: _Loop) -> _Loop:
            loop = descend(loop)
            review = lambda state: judge(tighten(problem, state), loop.record)
            state = lax.cond(loop.state.status == Status.CONVERGED, review, lambda state: state, loop.state)
            return loop._replace(state=state, reviewed=jnp.array(True))

        unsure = lambda loop: going(loop.state, steps) | ((loop.state.status == Status.CONVERGED) & ~loop.reviewed)
        return lax.while_loop(unsure, descend_and_review, loop)

    def run_and_note(loop: _Loop, steps: Array) -> tuple[_Loop, History]:
        loop = run_until(loop, steps)
        reached = loop.state.steps - first.steps == steps
        return loop, History(*(jnp.where(reached, a, jnp.nan) for a in (loop.state.value, loop.state.grad_norm)))

    best = None if solver._monotone else current(first)
    loop = _Loop(judge(first, Record.at(first)), best, Record.at(first), jnp.array(False))
    if history_steps is None:
        loop, history = run_until(loop, stopping.max_steps), None
    else:
        # A buffer in the carry of a batched while loop would be copied at every step; a scan's output is not.
        loop, history = lax.scan(run_and_note, loop, jnp.arange(history_steps + 1, dtype="int32"))

    state = loop.state
    status = first_status((state.status == Status.RUNNING, Status.MAX_STEPS), otherwise=state.status)
    end = current(state) if loop.best is None else tree.where(status == Status.CONVERGED, current(state), loop.best)
    counts = (state.steps, state.cost_evals, state.hess_evals)
    return Result(end.x, end.value, end.grad_norm, *counts, status, end.aux, history, state)
