"""Rows G and H, and a pose graph at ten times the size. They read public data from the folder `RIEMAX_DATA`."""

import functools
import os
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import scipy.io
import scipy.sparse.linalg

import riemax as rx
from benchmarks import fresh, poses, problems
from benchmarks.timing import Line, installed, race, show
from riemax._linalg.direct import cholmod

DATA = Path(os.environ["RIEMAX_DATA"]) if os.environ.get("RIEMAX_DATA") else None
GARAGE_OPTIMUM = 1.26252


def matrix(name, quick):
    if quick:
        return problems.laplacian(20).a + 2.1 * scipy.sparse.identity(400)
    return scipy.io.mmread(DATA / "matrices" / f"{name}.mtx").tocsc()


def garage(quick):
    return poses.simulated(30) if quick else poses.read_g2o(DATA / "poses" / "parking-garage.g2o")


def by_library(work, call):
    """The call on SciPy alone, and with the extra if that is installed."""

    def on_scipy():
        with mock.patch.object(cholmod, "library", lambda: None):
            return jax.block_until_ready(call())

    return {work: on_scipy} | ({f"{work}, with `[cholmod]`": call} if cholmod.library() else {})


def lines(timings, peer, name, describe):
    """The libraries share one compilation, so its time stands for both."""
    first = next(iter(timings.values())).first
    for work, ours in timings.items():
        assert ours.answer.success
        yield Line(work, ours.seconds, first, name, peer and peer.seconds, note=describe(ours))


def row_g(quick):
    turns, a = 1 if quick else 5, scipy.sparse.csc_array(matrix("bcsstk13", quick))
    operator, b = rx.as_operator(a), np.random.default_rng(0).normal(size=a.shape[0])
    factor = functools.partial(scipy.sparse.linalg.splu, a, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    for solve in (rx.btrs,) if quick else (rx.btrs, rx.trs):
        calls = by_library(f"`{solve.__name__}`, bcsstk13", functools.partial(solve, operator, b))
        timings = race(calls | {"splu": factor}, turns, compiled=calls)
        splu = timings.pop("splu")

        def describe(ours, splu=splu):
            gap = ours.answer.gap / abs(ours.answer.value)
            return f"as long as {ours.seconds / splu.seconds:.1f} of them; gap {gap:.0e} of the value"

        yield from lines(timings, splu, "one `splu`", describe)

    a = matrix("1138_bus", quick)
    calls = {
        "riemax": functools.partial(rx.applications.eigenpairs, rx.as_operator(a), 5),
        "eigsh": functools.partial(scipy.sparse.linalg.eigsh, a, 5, sigma=0),
    }
    ours, theirs = race(calls, turns).values()
    assert ours.answer.success
    np.testing.assert_allclose(ours.answer.values, np.sort(theirs.answer[0]), rtol=1e-8)
    note = "it is given the shift 0"
    yield Line("five eigenpairs, 1138_bus", ours.seconds, ours.first, "`eigsh`", theirs.seconds, note=note)


def by_gtsam():
    """A call of its Levenberg-Marquardt, on its own cost, with a prior that holds the first pose."""
    import gtsam

    graph, start = gtsam.readG2o(str(DATA / "poses" / "parking-garage.g2o"), True)
    graph.add(gtsam.PriorFactorPose3(0, start.atPose3(0), gtsam.noiseModel.Isotropic.Sigma(6, 1e-3)))

    def solve(tolerance=None):
        settings = gtsam.LevenbergMarquardtParams()
        if tolerance is not None:
            settings.setRelativeErrorTol(tolerance)
            settings.setAbsoluteErrorTol(0)
        optimizer = gtsam.LevenbergMarquardtOptimizer(graph, start, settings)
        optimizer.optimize()
        return optimizer.iterations(), optimizer.error()

    return solve


def fit(graph):
    args = jax.device_put(tuple(graph[:4]))
    return functools.partial(rx.least_squares, poses.residual, graph.manifold, jax.device_put(graph.start), args)


def row_h(quick):
    graph = garage(quick)
    gtsam = by_gtsam() if installed("gtsam") and not quick else None
    rows = {
        "`least_squares`": (fit(graph), 1e-10),
        "`least_squares`, `rtol=1e-5`": (functools.partial(fit(graph), rtol=1e-5), None),
        "`optimize_poses`": (graph.optimize, None),
    }
    lowest = None
    for work, (call, their_tolerance) in list(rows.items())[:: 2 if quick else 1]:
        calls = by_library(work, call)
        peer = {"GTSAM": functools.partial(gtsam, their_tolerance)} if gtsam else {}
        timings = race(calls | peer, 1 if quick else 5, compiled=calls)
        theirs = timings.pop("GTSAM", None)
        lowest = lowest or (timings[work].answer.value, theirs and theirs.answer[1])
        assert quick or abs(2 * lowest[0] - GARAGE_OPTIMUM) < 1e-5

        def describe(ours, theirs=theirs, lowest=lowest):
            result = getattr(ours.answer, "result", ours.answer)
            note = f"{result.steps} steps, error {abs(result.value / lowest[0] - 1):.0e}"
            if hasattr(ours.answer, "gap"):
                note += f", gap {ours.answer.gap:.0e}"
            return note + (f"; its {theirs.answer[0]}, {abs(theirs.answer[1] / lowest[1] - 1):.0e}" if theirs else "")

        yield from lines(timings, theirs, "GTSAM", describe)


def solver_of(name, copies, quick):
    graph = poses.chained(garage(quick), copies)
    call = fit(graph) if name == "least_squares" else graph.optimize

    def solve():
        found = call()
        result = getattr(found, "result", found)
        assert found.success and (quick or abs(2 * result.value / copies - GARAGE_OPTIMUM) < 1e-5)
        return result.steps

    return solve


def larger_graphs(quick):
    yield ["Copies of the graph", "Function", "First call", "Second call", "Steps", "Peak memory of the process"]
    for name in ("least_squares",) if quick else ("least_squares", "optimize_poses"):
        for copies in (2,) if quick else (1, 10):
            setup = f"from benchmarks.factorizations import solver_of; solve = solver_of({name!r}, {copies}, {quick})"
            times, peak, steps = fresh.run(fresh.COMMON + setup, "steps = solve()", 2, "steps")
            yield [copies, f"`{name}`", *map(show, times), steps, f"{peak / 1e9:.2f} GB"]
