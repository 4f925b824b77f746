"""Batches of dense subproblems on an accelerator, beside its eigensolvers, the host's cores and its own limits."""

import functools
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.io

import riemax as rx
from benchmarks import problems, report
from benchmarks.timing import Line, installed, race, show
from riemax._linalg.trust_region import by_reduction
from riemax._native.library import kernels
from tests.subproblem import oracle

SIZES = [(4_194_304, 3), (1_048_576, 8), (131_072, 32), (8192, 128), (1024, 256), (4096, 8), (4096, 32)]
QUICK_SIZES = [(64, 3)]
ACCURACY = {"float32": 1e-5, "float64": 1e-12}
DISTINCT = 4096  # A larger batch repeats so many problems.
# The eigensolvers get a sample that fills the device, since their workspace for a whole batch may not fit.
MOST_IN_SAMPLE, MOST_ENTRIES_IN_SAMPLE = 32_768, 2**24
SOLVE = jax.jit(jax.vmap(rx.btrs))


def seconds(function, *args):
    return race({"riemax": functools.partial(function, *args)}, 3)["riemax"].seconds


@functools.cache
def rates(dtype, quick):
    """Bytes and operations in a second: of a scaled copy, and of a matrix product at full precision."""
    shapes = [(1000,), (50, 50)] if quick else [(2**28,), (4096, 4096)]
    long, square = (jax.random.normal(jax.random.key(0), shape, dtype) for shape in shapes)
    product = jax.jit(lambda a: jnp.matmul(a, a, precision="highest"))
    return 2 * long.nbytes / seconds(jax.jit(lambda v: 3 * v), long), 2 * len(square) ** 3 / seconds(product, square)


def floors(a, quick):
    """The least seconds to read A and b and write x, and to do the 4 n^3 / 3 operations of the reduction."""
    (count, n, _), (bandwidth, peak) = a.shape, rates(a.dtype.name, quick)
    return count * (n * n + 2 * n) * a.dtype.itemsize / bandwidth, count * 4 * n**3 / 3 / peak


def batch(count, n, dtype):
    planted = problems.batch(min(count, DISTINCT), n)
    return planted, *(jnp.asarray(v, dtype)[np.arange(count) % len(v)] for v in planted[:2])


@jax.jit
def from_eigenpairs(values, vectors, b):
    """The peers' second half: `peers.by_eigh`, with a fixed number of Newton steps."""
    c, above = jnp.sum(vectors * b[:, :, None], 1), values - values[:, :1]
    shift = jnp.maximum((abs(c) - above).max(1), jnp.finfo(b.dtype).eps * abs(values).max(1))[:, None]
    for _ in range(12):
        y = c / (above + shift)
        square = (y * y).sum(1, keepdims=True)
        shift += jnp.maximum(jnp.sqrt(square) - 1, 0) * square / (y * y / (above + shift)).sum(1, keepdims=True)
    y = c / (above + shift)
    y = y.at[:, 0].set(jnp.copysign(jnp.sqrt(jnp.maximum(1 - (y[:, 1:] ** 2).sum(1), 0)), c[:, 0]))
    return -jnp.sum(vectors * y[:, None], 2)


def eigensolvers(a):
    """For each library, a call that ends when the device is done."""
    calls = {"JAX": functools.partial(jax.jit(lambda a: jnp.linalg.eigh(a, symmetrize_input=False)), a)}
    if installed("torch") and jax.default_backend() == "gpu":
        import torch

        tensor = torch.tensor(np.asarray(a), device="cuda")
        calls["PyTorch"] = lambda: (torch.linalg.eigh(tensor), torch.cuda.synchronize())[0]
    if installed("cupy") and jax.default_backend() == "gpu":
        import cupy

        array = cupy.asarray(np.asarray(a))
        calls["CuPy"] = lambda: (cupy.linalg.eigh(array), cupy.cuda.Device().synchronize())[0]
    return calls


def beside_peers(dtype, quick):
    for count, n in QUICK_SIZES if quick else SIZES:
        planted, a, b = batch(count, n, dtype)
        sample, distinct = min(count, MOST_IN_SAMPLE, MOST_ENTRIES_IN_SAMPLE // n**2), len(planted.b)
        solvers = eigensolvers(a[:sample])
        calls = {"riemax": functools.partial(SOLVE, a, b), **solvers}
        calls["Newton"] = functools.partial(from_eigenpairs, *solvers["JAX"](), b[:sample])
        if kernels().instruction_set:
            calls["kernel"] = functools.partial(SOLVE, *jax.device_put((a, b), jax.devices("cpu")[0]))
        times = race(calls, 1 if quick else 3, compiled=calls)

        ours, by_bytes, by_operations = times["riemax"], *floors(a, quick)
        assert ours.answer.success.all() and planted.error(ours.answer.x[-distinct:]).max() <= ACCURACY[dtype]
        line = functools.partial(Line, f"{count:,} of n = {n}", ours.seconds, ours.first)
        yield line(
            "the floor", max(by_bytes, by_operations), note=f"bytes {show(by_bytes)}, operations {show(by_operations)}"
        )
        checked = planted.first(min(sample, distinct))
        error = checked.error(times["Newton"].answer[: len(checked.b)]).max()
        for name in solvers:
            theirs = (times[name].seconds + times["Newton"].seconds) * count / sample
            yield line(f"{name} `eigh`", theirs, note=f"timed on {sample:,}" + f"; error {error:.0e}" * (name == "JAX"))
        yield line("the C++ kernel on the host", times["kernel"].seconds if "kernel" in times else None)
        print(f"{count:,} of n = {n}, {dtype}: {show(ours.seconds)}", flush=True)


def public_blocks(quick):
    """A plain table: a list of rows, the first of them the header. Every answer is checked against the oracle."""
    yield ["n", "Blocks", "`btrs`, float32", "`trs`, float32", "`btrs`, float64", "`trs`, float64"]
    paths = sorted(Path(os.environ.get("RIEMAX_DATA", "")).glob("matrices/*.mtx"))
    matrices = [scipy.io.mmread(path).tocsr() for path in paths]
    for n in ([8] if quick else [8, 32, 128]) * bool(matrices):
        a = np.array([m[i : i + n, i : i + n].toarray() for m in matrices for i in range(0, m.shape[0] - n + 1, n)])
        b, row = np.random.default_rng(0).normal(size=a.shape[:2]), [n, len(a)]
        for dtype in ACCURACY:
            for solve, ball in ((SOLVE, False), (jax.jit(jax.vmap(rx.trs)), True)):
                given = jnp.asarray(a, dtype), jnp.asarray(b, dtype)
                oracle.assert_solved(solve(*given), *jax.device_get(given), 1.0, ball)
                row.append(show(seconds(solve, *given)))
        yield row


def print_stages(quick):
    """For whoever tunes the method: the whole solve, its reduction, and its search on several schedules."""
    for count, n in QUICK_SIZES if quick else SIZES:
        _, a, b = batch(count, n, "float32")
        default = by_reduction.on_accelerator(n)

        def reduce(a, b, default=default):
            reduction = default.reduce(a)
            return by_reduction._Rows(reduction.diag, reduction.off, reduction.times_q(b.T, True))

        floor, rows, whole = max(floors(a, quick)), jax.jit(reduce)(a, b), seconds(SOLVE, a, b)
        print(f"{count:,} of n = {n}: {show(whole)}, {report.times(whole / floor)} the floor")
        print(f"  the reduction: {show(seconds(jax.jit(reduce), a, b))}", flush=True)
        for unroll, bits in dict.fromkeys([default[1:], (8, 1), (8, 4)][: 1 if quick else None]):
            search = functools.partial(by_reduction._solve_tridiagonal, ball=False, unroll=unroll, bits=bits)
            print(f"  the search, {unroll=}, {bits=}: {show(seconds(jax.jit(search), rows, 1e-6))}", flush=True)
