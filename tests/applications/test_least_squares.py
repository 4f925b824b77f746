import decimal

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

from riemax.applications import constrained_least_squares
from riemax.subproblem import Dense, Lanczos
from tests.subproblem import exact

A = np.random.default_rng(0).standard_normal((12, 5))
B = np.random.default_rng(1).standard_normal(12)


def ridge_solution(ridge):
    return np.linalg.solve(A.T @ A + ridge * np.eye(5), A.T @ B)


def ridge_for(radius):
    excess = lambda ridge: np.linalg.norm(ridge_solution(ridge)) - radius
    return scipy.optimize.brentq(excess, 1e-6 - np.linalg.eigvalsh(A.T @ A)[0], 1e3)


@pytest.mark.quick
def test_a_float32_batch_of_radii():
    fit = lambda radius: constrained_least_squares(A.astype("float32"), B.astype("float32"), radius)
    found = jax.jit(jax.vmap(fit))(np.array([0.1, 10, -1], "float32"))
    assert found.success.tolist() == [True, True, False] and found.x.dtype == "float32"
    assert_allclose(found.x[:2], [ridge_solution(ridge_for(0.1)), ridge_solution(0)], atol=1e-5)
    assert_allclose(found.ridge[:2], [ridge_for(0.1), 0], rtol=1e-4)


def test_a_sparse_matrix_with_the_norm_forced_up():
    found = constrained_least_squares(scipy.sparse.csr_array(A), B, 10, equality=True)
    assert found.success and found.ridge < 0
    assert_allclose(found.x, ridge_solution(ridge_for(10)), atol=1e-7)
    assert_allclose(found.residual_norm, np.linalg.norm(A @ found.x - B))


def test_a_huge_radius_and_an_exact_fit():
    assert constrained_least_squares(A.astype("float32"), B.astype("float32"), 1e6).success
    years = np.arange(1990.0, 2020)
    found = constrained_least_squares(np.vander(years, 2), 0.5 * (years - 2005), 2000)
    assert found.success and found.residual_norm**2 / 2 <= found.gap + 1e-12
    assert_allclose(found.x, [0.5, -1002.5], rtol=1e-4)


def regression(name):
    """A first column on the others and ones, unscaled."""
    rng, years = np.random.default_rng(0), np.arange(1990.0, 2020)
    if name == "years":
        return np.vander(years, 2), 0.5 * (years - 2005) + (-1) ** years
    if name == "graded":
        return rng.normal(size=(60, 8)) * rng.permutation(np.logspace(-5, 5, 8)), rng.normal(size=60)
    if name == "collinear":
        return np.c_[np.eye(3)[rng.integers(3, size=60)], np.ones(60)], rng.normal(size=60)
    load = getattr(pytest.importorskip("sklearn.datasets"), f"load_{name}")
    table = (load(scaled=False) if name == "diabetes" else load()).data
    return np.c_[table[:, 1:], np.ones(len(table))], table[:, 0]


@pytest.mark.parametrize("name", ["breast_cancer", "diabetes", "years", "graded", "collinear"])
@pytest.mark.slow_for("float64", "diabetes")
def test_success_is_close_on_the_scale_of_the_residual(name, dtype):
    a, b = (v.astype(dtype) for v in regression(name))
    with decimal.localcontext(exact.DIGITS):
        rows, right = exact.exactly(a), exact.exactly(b)
        for radius in (3, 100):
            best = exact.optimum_and_scale(rows.T @ rows, -right @ rows, radius, True)[0] + right @ right / 2
            for options in ({}, {"method": Dense()}):  # The second takes the normal equations as they are.
                fit = constrained_least_squares(a, b, radius, **options)
                error = float(((rows @ exact.exactly(fit.x) - right) ** 2).sum() / 2 - best)
                assert error <= fit.gap and (fit.success or options)
                assert not fit.success or abs(error) <= {4: 1e-3, 8: 1e-7}[dtype.itemsize] * float(best)


def test_the_derivative_in_a_column_of_zeros():
    slope = jax.grad(lambda a: constrained_least_squares(a, [3.0], 0.1).x[1])(np.array([[1.0, 0]]))
    assert_allclose(slope, [[0, 0.1]], atol=1e-12)


@pytest.mark.parametrize("options", [{"x0": np.ones(5)}, {"method": Lanczos()}], ids=["warm", "normal equations"])
def test_a_good_fit_succeeds_in_float32(options):
    for noise in (0, 0.01):
        b = A @ np.arange(5) + noise * B
        fit = constrained_least_squares(np.float32(A), np.float32(b), 100, **options)
        assert fit.success
        assert_allclose(fit.x, np.linalg.lstsq(A, b)[0], atol=1e-4)
