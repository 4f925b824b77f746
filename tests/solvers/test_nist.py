"""NIST's 27 nonlinear regressions, from both of their starts."""

import jax
import numpy as np
import pytest
import scipy.optimize

import riemax as rx
from tests.solvers import nist

HARD = ["Bennett5", "BoxBOD", "Hahn1", "MGH09", "MGH17", "Misra1a"]


def solve_from(starts, regression, solver):
    space = rx.Euclidean(len(regression.certified))
    function = regression.cost if solver.solves == "minimize" else regression.residual
    solve = lambda x0: getattr(rx, solver.solves)(function, space, x0, solver=solver)
    results = jax.device_get(jax.jit(lambda starts: jax.lax.map(solve, starts))(starts))
    for x, value in zip(results.x[results.success], results.value[results.success]):
        tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
        least = scipy.optimize.least_squares(regression.residual, x, method="lm", **tight).cost
        # An exact fit is known only to the rounding of its data.
        assert value - least <= 1e-8 * value + 1e-27, regression.name
    return results


@pytest.mark.delicate
@pytest.mark.parametrize("solver", [rx.LevenbergMarquardt, pytest.param(rx.TrustRegions, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", HARD)
def test_a_hard_regression_reaches_the_certified_values(data, name, solver):
    regression = nist.load(data, name)
    results = solve_from(regression.starts, regression, solver())
    assert results.success.all() and regression.is_right(results.x).all()


@pytest.mark.delicate
@pytest.mark.slow
def test_trust_regions_solve_hahn1_however_the_start_rounds(data):
    """Poles of the model part its minima, so a step that magnifies rounding may choose another."""
    regression = nist.load(data, "Hahn1")
    nudges = 1 + 1e-15 * np.random.default_rng(0).normal(size=(40, 7))
    nudges[0] = 1
    starts = regression.starts[:, None] * nudges
    results = solve_from(starts.reshape(-1, 7), regression, rx.TrustRegions())
    assert results.success.all() and regression.is_right(results.x).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "least_right", "most_steps"),
    [
        (rx.LevenbergMarquardt, 52, 15),
        (rx.TrustRegions, 52, 35),
        (rx.LBFGS, 52, 100),
        (rx.CubicRegularization, 49, 50),
        (rx.GaussNewton, 48, 15),
    ],
)
def test_all_regressions(data, solver, least_right, most_steps):
    right, steps = [], []
    for name in nist.MODELS:
        regression = nist.load(data, name)
        results = solve_from(regression.starts, regression, solver())
        right.append(results.success & regression.is_right(results.x))
        steps.append(results.steps)
        jax.clear_caches()
    print(f"{solver.__name__}: {np.sum(right)} right, in a median of {np.median(steps):g} steps")
    assert np.sum(right) >= least_right
    assert np.median(steps) <= most_steps
