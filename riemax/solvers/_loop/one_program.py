"""A solve under `jit` or `vmap`: one program, which calls back to Python only if asked to."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemax._core import tree
from riemax._core.status import Status
from riemax._jax.closure.fingerprint import Identity
from riemax._jax.compilation import jit
from riemax.solvers._loop.bar import Bar
from riemax.solvers._loop.driver import Driver, Loop
from riemax.solvers._loop.log import Log, Recorder, write_row
from riemax.solvers._state import State


@functools.partial(jit, static_argnames=("callback", "progress"))
def run_whole(
    driver: Driver,
    recorder: Recorder | None,
    loop: Loop,
    log: Log | None,
    max_seconds: Any,
    callback: Identity | None,
    progress: bool,
) -> tuple[Loop, Log | None, Array]:
    """The finished loop, the log, and the status."""
    bar = Bar(type(driver.solver).__name__) if progress else None
    if max_seconds is not None:
        started = _on_host(_read_clock, "int32", (2,), loop.state.value)

    def check_time(loop: Loop) -> Loop:
        late = _on_host(_is_late, "bool", (), started, max_seconds, loop.state.value)
        return driver.interrupt(loop, late, Status.TIME_LIMIT)

    def observe(loop: Loop, stepped: Array, active: Array) -> Loop:
        if callback is not None:
            loop = _notify(loop, functools.partial(_call_each, callback.value), stepped, loop.state)
        if max_seconds is not None:
            loop = check_time(loop)
        if bar is not None:
            state = loop.state
            counts = driver.steps_taken(state), driver.stopping.max_steps
            figures = *counts, state.value, state.grad_norm, driver.is_unfinished(loop)
            loop = _notify(loop, functools.partial(_show_worst, bar), active, *figures)
        return loop

    if max_seconds is not None:
        if loop.interruption is None:
            loop = loop._replace(interruption=jnp.int32(Status.RUNNING))
        loop = check_time(loop)
    if recorder is None:
        # The bar and the clock take the whole batch at once.
        is_watched = callback is not None or max_seconds is not None or progress
        loop = driver.run(loop, observe=observe, pooled=not is_watched)
    else:
        next_row = lambda _, both: write_row(driver, recorder, *both, observe=observe)
        loop, log = lax.fori_loop(0, recorder.length, next_row, (loop, log))
    return loop, log, driver.final_status(loop)


def _on_host(function: Callable[..., Any], dtype: str, shape: tuple[int, ...], *args: Any) -> Array:
    """Call Python once for a whole batch. Only a pure callback can, in a batched while loop."""
    result = jax.ShapeDtypeStruct(shape, dtype)
    return jax.pure_callback(function, result, *args, vmap_method="broadcast_all")


def _notify(loop: Loop, function: Callable[..., None], mask: Array, *args: Any) -> Loop:
    """Call Python for its effect. Its result, 0, is added to the steps so that XLA keeps it."""

    def call(mask: Array, *args: Any) -> np.ndarray:
        function(np.asarray(mask), *args)
        return np.zeros(mask.shape, "int32")

    steps = loop.state.steps + _on_host(call, "int32", (), mask, *args)
    return loop._replace(state=loop.state._replace(steps=steps))


def _call_each(callback: Callable[[State], Any], stepped: np.ndarray, states: State) -> None:
    if stepped.any():
        states = jax.device_get(states)
        for instance in np.argwhere(stepped):
            callback(tree.index(states, tuple(instance)))


def _show_worst(bar: Bar, active: np.ndarray, *figures: Array) -> None:
    """A batch shares one bar, with the worst figures among its active instances."""
    if active.any():
        *shown, unfinished = (np.asarray(figure)[active].max() for figure in figures)
        bar.show(*shown)
        if not unfinished:
            bar.close()


def _read_clock(after: Array) -> np.ndarray:
    """Seconds and nanoseconds, since a float32 would hold too few digits.

    `after` gives the shape of the batch, and orders this call after the step that computed it.
    """
    now = np.array(divmod(time.monotonic_ns(), 10**9), "int32")
    return np.broadcast_to(now, (*after.shape, 2))


def _is_late(started: Array, max_seconds: Array, after: Array) -> np.ndarray:
    elapsed = (_read_clock(after) - np.asarray(started)) @ np.array([1, 1e-9])
    return np.asarray(~(elapsed < np.asarray(max_seconds)))
