import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import riemax as rx
from tests.solvers.problems import orthonormal

SOLVERS = [rx.GaussNewton(), pytest.param(rx.LevenbergMarquardt(), marks=pytest.mark.quick)]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.slow_for("float32-solver1", "float64-solver0")
def test_a_noisy_fit_matches_scipy_at_any_scale(solver, dtype):
    t = np.linspace(0, 3, 30)
    y = 2 * np.exp(-1.3 * t) + 0.5 + np.random.default_rng(0).normal(size=30) / 20
    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    expected = scipy.optimize.least_squares(lambda p: p[0] * np.exp(p[1] * t) + p[2] - y, [1, -1, 0], "cs", **tight)
    residual = lambda p, scale: scale * (p[0] * jnp.exp(p[1] * t.astype(dtype)) + p[2] - y.astype(dtype))
    solve = lambda s: rx.least_squares(residual, rx.Euclidean(3), np.array([1, -1, 0], dtype), (s,), solver=solver)
    results = jax.jit(jax.vmap(solve))(np.array([1, 1e3, 1e-3, np.nan], dtype))
    assert results.status.tolist() == [rx.Status.CONVERGED] * 3 + [rx.Status.NON_FINITE]
    assert abs(np.asarray(results.x[:3]) - expected.x).max() < (1e-3 if dtype == "float32" else 1e-7)
    np.testing.assert_allclose(results.value[0], expected.cost, rtol=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_completion_with_a_singular_jacobian_and_a_tree_of_residuals(solver):
    rng = np.random.default_rng(0)
    truth, seen = rng.normal(size=(30, 2)) @ rng.normal(size=(2, 20)), rng.random((30, 20)) < 0.6

    def residual(x):
        error = jnp.where(seen, x[0] @ x[1] - truth, 0)
        return {"top": error[:10], "bottom": error[10:]}

    manifold = rx.Product((rx.Stiefel(30, 2), rx.Euclidean(2, 20)))
    result = rx.least_squares(residual, manifold, (orthonormal(1, 30, 2), orthonormal(2, 20, 2).T), solver=solver)
    assert result.success
    np.testing.assert_allclose(result.x[0] @ result.x[1], truth, atol=1e-7)


def test_no_jacobian_is_formed():
    residual = lambda x: jnp.concatenate([x**3 - 8, x - jnp.roll(x, 1)])
    result = rx.least_squares(residual, rx.Euclidean(100_000), np.linspace(1, 3, 100_000))
    assert result.success
    np.testing.assert_allclose(result.x, 2, atol=1e-6)
