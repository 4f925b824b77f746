"""Row A: batches of small dense subproblems, beside the peers and on each of riemax's own paths."""

import functools
import os
import statistics
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import riemax as rx
from benchmarks import fresh, peers, problems, report
from benchmarks.peak import peak_rate
from benchmarks.timing import Line, installed, race, show
from riemax._native.library import kernels

ACCURACY = 1e-12
SIZES = [(65536, 3), (16384, 8), (4096, 32), (512, 128), (64, 256)]
QUICK_SIZES = [(64, 8)]
PLAIN = "`RIEMAX_NATIVE=0`: plain JAX"


def seconds_at_peak(count, n):
    """For the 4 n^3 / 3 operations of the tridiagonal reduction."""
    return peak_rate() and count * 4 * n**3 / 3 / peak_rate()


def row_a(quick):
    solve = jax.jit(jax.vmap(rx.btrs))
    for count, n in QUICK_SIZES if quick else SIZES:
        planted, work = problems.batch(count, n), f"{count} of n = {n}"
        calls = {
            "riemax": functools.partial(solve, jnp.asarray(planted.a), jnp.asarray(planted.b)),
            "NumPy": functools.partial(peers.by_eigh, planted.a, planted.b),
        }
        ours, theirs = race(calls, 1 if quick else 5).values()
        assert ours.answer.success.all() and planted.error(ours.answer.x).max() <= ACCURACY
        assert planted.error(theirs.answer).max() <= ACCURACY
        line = functools.partial(Line, work, ours.seconds, ours.first)
        yield line("NumPy", theirs.seconds, seconds_at_peak(count, n))

        loops = {"Pymanopt": lambda a, b: list(map(peers.by_pymanopt, a, b))} if installed("pymanopt") else {}
        loops["SciPy"] = lambda a, b: list(map(peers.by_scipy, a, b))
        if installed("galahad"):
            loops["GALAHAD TRS"] = peers.by_galahad_trs
        looped = 4 if quick else 64 if n <= 32 else 16
        few = planted.first(looped)
        for name, loop in race({k: functools.partial(f, few.a, few.b) for k, f in loops.items()}, 1).items():
            note = f"timed on {looped}; it misses {np.sum(~(few.error(loop.answer) <= 1e-9))} of them by over 1e-9"
            yield line(name, loop.seconds * count / looped, note=note)


def compiled_call(a, b, setting=None):
    """A call of the batched solve, compiled with this value of RIEMAX_NATIVE."""
    jax.clear_caches()
    with mock.patch.dict(os.environ, {"RIEMAX_NATIVE": setting} if setting else {}):
        solve = jax.jit(jax.vmap(rx.btrs, (0 if a.ndim == 3 else None, 0))).lower(a, b).compile()
    return functools.partial(solve, a, b)


def on_one_thread(count, n):
    setup = "import os; os.environ['PJRT_NPROC'] = '1'\n" + fresh.COMMON + "from benchmarks import problems\n"
    setup += f"args = jax.device_put(problems.batch({count}, {n})[:2]); solve = jax.jit(jax.vmap(rx.btrs))"
    return statistics.median(fresh.run(setup, "jax.block_until_ready(solve(*args))", calls=16)[0][1:])


def paths(quick):
    """A plain table: a list of rows, the first of them the header."""
    columns = []
    for count, n in QUICK_SIZES if quick else SIZES:
        a, b = jax.device_put(problems.batch(count, n)[:2])
        calls = {
            "float64": compiled_call(a, b),
            "float32": compiled_call(a.astype("float32"), b.astype("float32")),
            "one matrix for the whole batch": compiled_call(a[0], b),
            "one instance in 64 padded": compiled_call(a.at[::64, 0, 0].set(1e30), b),
            "`RIEMAX_NATIVE=avx2`": compiled_call(a, b, "avx2"),
            "`RIEMAX_NATIVE=baseline`": compiled_call(a, b, "baseline"),
            PLAIN: compiled_call(a, b, "0"),
            "NumPy": functools.partial(peers.by_eigh, np.asarray(a), np.asarray(b)),
        }
        times = race(calls, 1 if quick else 9)
        numpy = times.pop("NumPy").seconds
        assert all(timing.answer.success.all() for timing in times.values())
        limit = seconds_at_peak(count, n)
        column = {f"Default: {kernels().instruction_set or 'plain JAX'}": f"{count} of n = {n}"}
        column |= {name: show(timing.seconds) for name, timing in times.items()}
        column["plain JAX's speed-up over NumPy"] = report.times(numpy / times[PLAIN].seconds)
        column["the kernel on one thread"] = show(on_one_thread(count, n))
        column["share of the peak rate, in float64"] = f"{limit / times['float64'].seconds:.1%}" if limit else ""
        columns.append(column)
    return [[name, *(column[name] for column in columns)] for name in columns[0]]
