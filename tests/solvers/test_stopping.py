"""The default tolerances in narrow valleys, where a small gradient alone would end a solve far from the minimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import riemax as rx
from tests.solvers.problems import orthonormal

YEARS = np.arange(1990.0, 2020)
TREND = 3 + 2 * (YEARS - 2000) + 0.7 * (YEARS - 2000) ** 2 + np.random.default_rng(0).normal(size=30)


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


@pytest.mark.parametrize("solver", [rx.TrustRegions, rx.CubicRegularization, rx.LBFGS, rx.ConjugateGradient])
@pytest.mark.slow_for("Conjugate", "Cubic")
def test_float32_follows_rosenbrocks_valley_to_its_end(solver):
    solve = lambda x0: rx.minimize(rosenbrock, rx.Euclidean(2), x0, solver=solver())
    sols = jax.jit(jax.vmap(solve))(jnp.array([[5, 5], [10, 10], [30, 30], [5, 25]], "float32"))
    assert sols.success.all()
    np.testing.assert_allclose(sols.x, 1, atol=1e-3)


@pytest.mark.parametrize("solver", [rx.LevenbergMarquardt, rx.GaussNewton])
@pytest.mark.parametrize(("precision", "degree"), [("float64", 2), ("float32", 1)])
def test_a_polynomial_in_calendar_years(solver, precision, degree):
    basis = np.vander(YEARS, degree + 1)
    least = np.polyfit(YEARS - 2000, TREND, degree, full=True)[1][0] / 2
    data = basis.astype(precision), TREND.astype(precision)
    x0 = jnp.zeros(degree + 1, precision)
    sol = rx.least_squares(lambda c, a, y: a @ c - y, rx.Euclidean(degree + 1), x0, data, solver=solver())
    np.testing.assert_allclose(sol.value, least, rtol=1e-4)


@pytest.mark.parametrize("solver", [rx.TrustRegions, rx.LBFGS, rx.NelderMead, rx.CMAES, rx.ParticleSwarm])
@pytest.mark.parametrize("manifold", [rx.Euclidean(6), rx.Sphere(6)], ids=["flat", "sphere"])
@pytest.mark.slow_for("sphere", "LBFGS", "CMAES", "Swarm", "float64-flat-Nelder")
def test_curvatures_below_the_rounding_of_the_largest_are_not_level(solver, manifold, dtype):
    """The least cost is 1. A few ulps away from there, the stiffest wall has risen by `rounding`."""
    eps = np.finfo(dtype).eps
    walls = np.geomspace(1, eps**-0.8, manifold.dim).astype(dtype)
    rounding = (32 * eps * walls[-1]) ** 2
    turns = np.stack([orthonormal(seed, 6, 6) for seed in range(12)]).astype(dtype)
    x0 = np.eye(6, dtype=dtype)[0]
    if manifold.dim == 6:
        cost = lambda x, turn: 1 + jnp.sum((walls * (turn @ (x - 0.4))) ** 2)
    else:  # The valleys are great circles.
        cost = lambda x, turn: 1 + jnp.sum((walls * (turn[1:] @ x)) ** 2)
    sols = jax.jit(jax.vmap(lambda turn: rx.minimize(cost, manifold, x0, (turn,), solver=solver())))(turns)
    assert (sols.value[sols.success] < 1 + rounding).all()
    if dtype == "float32":
        assert sols.success.mean() >= 0.5


def test_a_given_tolerance_is_the_whole_rule():
    on_the_floor = jnp.array([5.0, 25.0])
    assert rx.minimize(rosenbrock, rx.Euclidean(2), on_the_floor, atol=10).steps == 0
