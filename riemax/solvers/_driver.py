"""The one loop that runs every solver: stopping, history and the best point."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.status import Status, first_status
from riemax._core.tree import Tree
from riemax.solvers._problem import Iterate, Problem, value_noise
from riemax.solvers._result import History, Result
from riemax.solvers._solver import Solver, State, advance, current, start


class Stopping(NamedTuple):
    """When to stop. `None` asks for the default; `max_steps` counts from where this call starts."""

    atol: Any
    rtol: Any
    max_steps: Any


class _Loop(NamedTuple):
    state: State
    best: Iterate | None  # Kept only for solvers that may climb.
    lowest_value: Array
    lowest_norm: Array
    idle_steps: Array


def _tolerance(stopping: Stopping, state: State) -> Array:
    """`atol + rtol * initial_norm`. The default atol is rounding level, so a start at a solution converges too."""
    # Two to six digits above rounding level.
    default_rtol = 1e-10 if tree.eps(state.x) < 1e-10 and tree.eps(state.value) < 1e-10 else 1e-5
    atol = state.rounding.grad if stopping.atol is None else stopping.atol
    rtol = stopping.rtol if stopping.rtol is not None else default_rtol if stopping.atol is None else 0
    return jnp.asarray(atol + rtol * state.initial_norm, state.grad_norm.dtype)


def _judge(state: State, tol: Array, out_of_patience: Any = False) -> State:
    sound = (state.status != Status.INVALID_INPUT) & jnp.isfinite(state.value) & jnp.isfinite(state.grad_norm)
    status = first_status(
        (sound & ~(tol >= 0), Status.INVALID_INPUT),
        (sound & (state.grad_norm <= tol), Status.CONVERGED),
        ((state.status == Status.RUNNING) & out_of_patience, Status.STALLED),
        otherwise=state.status,
    )
    return state._replace(status=status)


def _resume(state: State) -> State:
    """A state that ended on a tolerance or a budget may go on under new ones."""
    hopeless = (state.status == Status.INVALID_INPUT) | (state.status == Status.NON_FINITE)
    return state._replace(status=first_status((hopeless, state.status), otherwise=Status.RUNNING))


@functools.partial(jax.jit, static_argnames="history_steps")
def run(solver: Solver, problem: Problem, x0: Tree, stopping: Stopping, history_steps: int | None = None) -> Result:
    """Solve from a point or a `State`. `history_steps`, if given, is `max_steps` again, as the history's length."""
    first = _resume(x0) if isinstance(x0, State) else start(solver, problem, x0)
    tol = _tolerance(stopping, first)

    def step(loop: _Loop) -> _Loop:
        state = advance(solver, problem, loop.state, tol)
        noise = value_noise(state.value, state.rounding)
        lower, flatter = state.value < loop.lowest_value - noise, state.grad_norm < loop.lowest_norm
        idle_steps = jnp.where(lower | flatter, 0, loop.idle_steps + 1)
        return _Loop(
            _judge(state, tol, idle_steps > solver._patience),
            loop.best and tree.where(state.value <= loop.best.value + noise, current(state), loop.best),
            jnp.where(lower, state.value, loop.lowest_value),
            # Norms from before the cost last fell, near a saddle for one, are no yardstick.
            jnp.where(lower | flatter, state.grad_norm, loop.lowest_norm),
            idle_steps,
        )

    def run_until(loop: _Loop, steps: Any) -> _Loop:
        going = lambda loop: (loop.state.status == Status.RUNNING) & (loop.state.steps - first.steps < steps)
        return lax.while_loop(going, step, loop)

    def record(loop: _Loop, steps: Array) -> tuple[_Loop, History]:
        loop = run_until(loop, steps)
        reached = loop.state.steps - first.steps == steps
        return loop, History(*(jnp.where(reached, a, jnp.nan) for a in (loop.state.value, loop.state.grad_norm)))

    best = None if solver._monotone else current(first)
    loop = _Loop(_judge(first, tol), best, first.value, first.grad_norm, jnp.zeros_like(first.steps))
    if history_steps is None:
        loop, history = run_until(loop, stopping.max_steps), None
    else:
        # A buffer in the carry of a batched while loop would be copied at every step; a scan's output is not.
        loop, history = lax.scan(record, loop, jnp.arange(history_steps + 1, dtype="int32"))

    state = loop.state
    status = first_status((state.status == Status.RUNNING, Status.MAX_STEPS), otherwise=state.status)
    end = current(state) if loop.best is None else tree.where(status == Status.CONVERGED, current(state), loop.best)
    counts = (state.steps, state.cost_evals, state.hess_evals)
    return Result(end.x, end.value, end.grad_norm, *counts, status, end.aux, history, state)
