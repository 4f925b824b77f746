"""A solve outside `jit` and `vmap`: the compiled loop runs in short slices, with Python between.

Ctrl-C, the callback, the clock and the progress bar all act between slices, so the program is the
same with and without them. Where the slices end has no effect on the result.
"""

import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemax._core.status import Status
from riemax._jax.unoptimized import jit_by_size
from riemax.solvers._loop.bar import Bar
from riemax.solvers._loop.driver import Driver, Loop
from riemax.solvers._loop.log import Log, Recorder, write_row
from riemax.solvers._state import State

_SLICE_SECONDS = 0.2  # Short for someone who waits, and long beside a call from Python.
_SAFETY = 4  # Steps may slow down by this factor before a slice overruns the deadline.
# Amounts of work. Any step takes at least 1, so an allowance of 1 permits one step.
_ONE_STEP, _UNLIMITED = 1, 2**30


class _Report(NamedTuple):
    """What Python needs to know of a slice."""

    unfinished: Any
    steps: Any
    work: Any


def _work(state: State) -> Array:
    """A measure of time. Steps alone would not do: one may take a thousand times the last."""
    return state.steps + state.cost_evals + state.hess_evals


@jit_by_size
def _run_slice(
    driver: Driver, recorder: Recorder | None, loop: Loop, log: Log | None, allowance: int
) -> tuple[Loop, Log | None, Array, Array]:
    """Go on until the work reaches the allowance. Also returns the status, and a stacked report."""
    before = loop.state
    within_budget = lambda state: _work(state) - _work(before) < allowance
    if recorder is None:
        loop = driver.run(loop, within_budget)
    else:
        unfinished = lambda both: driver.is_unfinished(both[0]) & within_budget(both[0].state)
        next_row = lambda both: write_row(driver, recorder, *both)
        loop, log = lax.while_loop(unfinished, next_row, (loop, log))

    report = _Report(
        unfinished=driver.is_unfinished(loop).astype("int32"),
        steps=loop.state.steps - before.steps,
        work=_work(loop.state) - _work(before),
    )
    return loop, log, driver.final_status(loop), jnp.stack(report)


class Slices:
    """A solve in progress. `loop`, `log` and `status` are those after the last whole slice."""

    def __init__(
        self, driver: Driver, recorder: Recorder | None, loop: Loop, log: Log | None, small: bool
    ) -> None:
        self._driver, self._recorder = driver, recorder
        self._run_slice = _run_slice[small]
        self._steps = 0
        self.loop, self.log = loop, log
        self.status: Any = None

    def run(
        self, callback: Callable[[State], Any] | None, max_seconds: Any, progress: bool
    ) -> None:
        bar = Bar(type(self._driver.solver).__name__) if progress else None
        deadline, rate = math.inf, _rate_of(jax.tree.structure(self._driver))
        if max_seconds is not None:
            self._advance(0)  # This compiles, which does not count.
            deadline = time.monotonic() + float(max_seconds)
            rate = _Rate()  # Other data may make the same program slower.

        try:
            while (started := time.monotonic()) < deadline:
                seconds = min(_SLICE_SECONDS, (deadline - started) / _SAFETY)
                report = self._advance(rate.work_in(seconds) if callback is None else _ONE_STEP)
                rate.update(report.work, time.monotonic() - started)
                if callback is not None and report.steps:
                    callback(self.loop.state)
                if bar is not None:
                    state, max_steps = self.loop.state, self._driver.stopping.max_steps
                    bar.show(self._steps, max_steps, state.value, state.grad_norm)
                if not report.unfinished:
                    return
            self._end_for_lack_of_time()
        finally:
            if bar is not None:
                bar.close()

    def _advance(self, allowance: int) -> _Report:
        so_far = self._driver, self._recorder, self.loop, self.log
        try:
            loop, log, status, stacked = self._run_slice(*so_far, allowance)
            report = _Report(*np.asarray(stacked.block_until_ready()).tolist())
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if "\nKeyboardInterrupt" in str(error):  # Ctrl-C in a cost that calls back to Python.
                raise KeyboardInterrupt from None
            raise
        self.loop, self.log, self.status = loop, log, status
        self._steps += report.steps
        return report

    def _end_for_lack_of_time(self) -> None:
        """Test the point as if the steps had run out."""
        stopping = self._driver.stopping._replace(max_steps=self._steps)
        self._driver = self._driver._replace(stopping=stopping)
        self._advance(_UNLIMITED)
        if int(self.status) in (Status.MAX_STEPS, Status.STALLED):
            self.status = jnp.asarray(np.int32(Status.TIME_LIMIT))


class _Rate:
    """The work per second of the last slice. Until it is known, a slice takes one step."""

    def __init__(self) -> None:
        self._per_second = 0.0

    def update(self, work: int, seconds: float) -> None:
        if work > 0 and seconds > 0:
            self._per_second = work / seconds

    def work_in(self, seconds: float) -> int:
        return min(max(int(self._per_second * seconds), _ONE_STEP), _UNLIMITED)


@functools.lru_cache(maxsize=64)
def _rate_of(program: Any) -> _Rate:
    """It is kept between solves, so that a short one takes a single slice."""
    return _Rate()
