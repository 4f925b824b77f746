"""Timing by turns, and the record of one comparison."""

import dataclasses
import importlib.util
import statistics
import time
from typing import Any, NamedTuple

import jax

PAUSE = 0.15  # Seconds, for the other side's threads to stop spinning.
OURS = ("riemax", "uncertified", "tuned")  # The calls that compile.
LEAST_TURN = 0.1  # Seconds: shorter calls are repeated.


class Timing(NamedTuple):
    seconds: float  # The median over the turns.
    first: float  # The first call, with its compilation.
    answer: Any


@dataclasses.dataclass
class Line:
    """One line of the table."""

    work: str
    seconds: float
    first: float
    peer: str
    peer_seconds: float | None
    limit: float | None = None  # The least seconds that arithmetic or memory allows.
    note: str = ""


def once(call):
    start = time.perf_counter()
    answer = jax.block_until_ready(call())
    return time.perf_counter() - start, answer


def race(calls, turns=5, compiled=OURS):
    """Time named calls, taking turns. A call that takes seconds gets fewer turns."""
    first = {name: once(call) for name, call in calls.items()}
    # A peer that takes this long has nothing to warm up.
    times = {name: [first[name][0]] * (name not in compiled and first[name][0] > 3) for name in calls}
    for _ in range(turns):
        for name, call in calls.items():
            if sum(times[name]) > 5:
                continue
            time.sleep(PAUSE)
            turn = [once(call)[0]]
            while sum(turn) < LEAST_TURN:
                turn.append(once(call)[0])
            times[name].append(statistics.median(turn))
    return {name: Timing(statistics.median(times[name]), *first[name]) for name in calls}


def repeated(step, start, *args, count=20):
    """A call that applies `step(x, *args)` this many times in one compiled loop."""
    loop = jax.jit(lambda x, *args: jax.lax.fori_loop(0, count, lambda _, x: step(x, *args), x))
    return lambda: loop(start, *args)


def installed(name):
    return importlib.util.find_spec(name) is not None


def show(seconds):
    if seconds is None:
        return "not run"
    unit, factor = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{float(f'{seconds * factor:.3g}'):g} {unit}"
