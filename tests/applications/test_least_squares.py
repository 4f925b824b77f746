import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

from riemax.applications import constrained_least_squares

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


def test_a_huge_radius_succeeds_only_if_the_precision_suffices():
    assert constrained_least_squares(A.astype("float32"), B.astype("float32"), 1e6).success
    years = np.arange(1990.0, 2020)
    a, b = np.vander(years, 2), 0.5 * (years - 2005)
    # Without the noise, rounding may land near a residual of 0, which is its own certificate.
    noisy = b + (-1) ** years
    assert not constrained_least_squares(a.astype("float32"), noisy.astype("float32"), 2000).success
    found = constrained_least_squares(a, b, 2000)
    assert found.success and found.residual_norm**2 / 2 <= found.gap + 1e-12
    assert_allclose(found.x, [0.5, -1002.5], rtol=1e-4)
