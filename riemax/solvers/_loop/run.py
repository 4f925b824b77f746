"""A whole solve: start or resume, run the driver, and attach derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemax._core import tree
from riemax._core.checks import is_traced
from riemax._core.status import Status, first_status
from riemax._core.tree import Tree
from riemax._jax.closure.fingerprint import Identity
from riemax._jax.closure.tracing import close
from riemax._jax.compilation import jit
from riemax._jax.unoptimized import is_small, jit_by_size
from riemax.manifolds._rounded import undo_rounding
from riemax.solvers._implicit import derivatives_if
from riemax.solvers._loop.driver import Driver, Loop
from riemax.solvers._loop.log import Log, Recorder
from riemax.solvers._loop.one_program import run_whole
from riemax.solvers._loop.slices import Slices
from riemax.solvers._loop.stopping import Stopping
from riemax.solvers._problem import Problem
from riemax.solvers._result import Result
from riemax.solvers._rounding import least_noise
from riemax.solvers._solver import Solver, check_state, start
from riemax.solvers._state import State


class Hooks(NamedTuple):
    """How a user watches a solve or cuts it short. See `minimize`."""

    history: bool
    progress: bool
    stop: Callable[[State], Any] | None
    callback: Callable[[State], Any] | None
    record: Callable[[State], Tree] | None
    max_seconds: Any


def solve(solver: Solver, problem: Problem, x0: Tree, stopping: Stopping, hooks: Hooks) -> Result:
    """Solve from a point or a `State`. The loop itself is never differentiated."""
    inputs = solver, problem, x0, stopping
    result = _solve(hooks, *(_constant(inputs) if is_traced(inputs) else inputs))
    result = solver._complete(problem, result)
    if not is_traced(problem):
        return result
    return derivatives_if(*_standing(solver, result, stopping), result, problem)


@jit
def _standing(solver: Solver, result: Result, stopping: Stopping) -> tuple[Array, Array | None]:
    """Whether x is a solution, and whether it may be one that the termination test has not seen."""
    endings = [Status.MAX_STEPS, Status.STOPPED, Status.TIME_LIMIT]
    if stopping.atol is not None:
        endings.append(Status.STALLED)
    is_untested = jnp.isin(result.status, np.array(endings, "int32"))
    if solver._is_smooth:
        return result.success, is_untested
    is_near = solver._is_near(result.state) & solver._gradient_counts(result.state)
    return result.success | (is_untested & is_near), None


def _solve(hooks: Hooks, solver: Solver, problem: Problem, x0: Tree, stopping: Stopping) -> Result:
    x = x0.x if isinstance(x0, State) else x0
    solver, problem = solver._adapt(problem, x)
    stop, recorder = _trace_hooks(hooks, solver, problem, x0, stopping)
    small = is_small(solver, problem, x, stopping, stop, recorder)
    loop, log = _begin[small](solver, problem, x0, stopping, stop, recorder)
    driver = Driver(solver, problem, stopping, loop.state, stop)

    max_seconds = _constant(hooks.max_seconds)
    if is_traced(driver, recorder, max_seconds):
        callback = None if hooks.callback is None else Identity(hooks.callback)
        watching = max_seconds, callback, hooks.progress
        return _result(*run_whole(driver, recorder, loop, log, *watching))

    slices = Slices(driver, recorder, loop, log, small)
    try:
        slices.run(hooks.callback, max_seconds, hooks.progress)
    except KeyboardInterrupt as interrupt:
        stopped = jnp.asarray(np.int32(Status.STOPPED))
        so_far = _result(slices.loop, slices.log, stopped)
        vars(interrupt)["result"] = solver._complete(problem, so_far)
        interrupt.add_note("riemax: the solve so far is this exception's `result`.")
        raise
    return _result(slices.loop, slices.log, slices.status)


def _constant(values: Tree) -> Tree:
    hold = lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf
    return jax.tree.map(hold, values)


def _trace_hooks(
    hooks: Hooks, solver: Solver, problem: Problem, x0: Tree, stopping: Stopping
) -> tuple[Any, Recorder | None]:
    """Trace `stop` and `record`, so that a fresh lambda or a new array does not compile again."""
    stop = record = None
    if hooks.stop is not None or hooks.record is not None:
        state = jax.eval_shape(_first_state, solver, problem, x0, stopping)
    if hooks.stop is not None:
        stop = _trace_hook("stop", _as_condition, state, hooks.stop)
    if hooks.record is not None:
        record = _trace_hook("record", hooks.record, state)
    if record is None and not hooks.history:
        return stop, None
    avoids_nan = jax.config.jax_debug_nans  # type: ignore[attr-defined]
    return stop, Recorder(record, hooks.history, stopping.max_steps + 1, avoids_nan)


def _trace_hook(name: str, fn: Callable[..., Any], state: State, *args: Any) -> Any:
    try:
        return _constant(close(fn, state, args))
    except jax.errors.JAXTypeError as error:
        error.add_note(f"riemax: `{name}` is traced, so write it with jax.numpy and without `if`.")
        raise


def _as_condition(state: State, stop: Callable[[State], Any]) -> Array:
    answer = stop(state)
    is_boolean = isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_
    if not is_boolean or jnp.shape(answer) != ():
        got = jax.tree.map(jax.typeof, answer)
        raise TypeError(f"stop must return one true or false value, got {got}")
    return jnp.asarray(answer)


@jit_by_size
def _begin(
    solver: Solver,
    problem: Problem,
    x0: Tree,
    stopping: Stopping,
    stop: Any,
    recorder: Recorder | None,
) -> tuple[Loop, Log | None]:
    first = _first_state(solver, problem, x0, stopping)
    loop = Driver(solver, problem, stopping, first, stop).begin()
    return loop, None if recorder is None else Log.empty(recorder, first)


def _first_state(solver: Solver, problem: Problem, x0: Tree, stopping: Stopping) -> State:
    if isinstance(x0, State):
        state = _resume(solver, problem, x0)
    else:
        state = start(solver, problem, undo_rounding(problem.manifold, x0))
    bad_tolerance = (state.status == Status.RUNNING) & ~(stopping.tolerance(solver, state) >= 0)
    status = first_status((bad_tolerance, Status.INVALID_INPUT), otherwise=state.status)
    return state._replace(status=status)


def _resume(solver: Solver, problem: Problem, old: State) -> State:
    """Counts carry over. So does all else that the solver learnt, unless the data have changed."""
    check_state(solver, problem, old)
    new = start(solver, problem, old.x)
    same_value = abs(new.value - old.value) <= least_noise(old.value) + new.rounding.value

    # This keeps the old value and gradient too. Evaluated anew they may differ in the last bit, and
    # so would every later step.
    continued = old._replace(x=new.x, aux=new.aux, status=new.status)
    state = tree.where(same_value & solver._still_fits(problem, old, new), continued, new)._replace(
        steps=old.steps,
        cost_evals=old.cost_evals + new.cost_evals,
        hess_evals=old.hess_evals,
    )
    return tree.cast_like(state, new)


def _result(loop: Loop, log: Log | None, status: Array) -> Result:
    state, best = loop.state, loop.best
    history, recorded = (None, None) if log is None else log.rows
    return Result(
        x=best.x,
        value=best.value,
        grad_norm=best.grad_norm,
        steps=state.steps,
        cost_evals=state.cost_evals,
        hess_evals=state.hess_evals,
        status=status,
        aux=best.aux,
        history=history,
        state=state,
        recorded=recorded,
    )
