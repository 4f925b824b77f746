import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import subspace_angles

import riemax as rx
from riemax.applications import pca, robust_pca, sparse_pca


def test_pca_matches_scikit_learn_on_unscaled_wine():
    pytest.importorskip("sklearn")
    from sklearn.datasets import load_wine
    from sklearn.decomposition import PCA

    x = load_wine().data  # The variances span five orders of magnitude.
    found, peer = jax.jit(pca, static_argnums=1)(x.astype("float32"), 4), PCA(4, svd_solver="full").fit(x)
    assert found.success and found.components.dtype == "float32"
    assert_allclose(found.variances, peer.explained_variance_, rtol=1e-4)
    assert_allclose(abs(peer.components_ @ found.components), np.eye(4), atol=1e-3)
    assert_allclose(found.center, peer.mean_, rtol=1e-4)


def test_sparse_pca_finds_the_planted_supports():
    rng = np.random.default_rng(0)
    planted = np.zeros((20, 2))
    planted[:4, 0], planted[4:13, 1] = 1 / 2, 1 / 3
    x = 5 + rng.standard_normal((200, 2)) * [5, 4] @ planted.T + 0.5 * rng.standard_normal((200, 20))
    solve = jax.jit(sparse_pca, static_argnums=1)
    found = solve(x.astype("float32"), 2, 0.2)
    assert found.success and found.components.dtype == "float32"
    assert np.array_equal(found.components != 0, planted != 0)
    assert_allclose(abs(found.components), planted, atol=0.04)
    assert_allclose(found.variances, np.var(x @ found.components, axis=0, ddof=1), rtol=1e-5)
    assert not solve(x.astype("float32"), 2, 1.5).success


def test_robust_pca_ignores_the_outliers_that_sway_pca():
    rng = np.random.default_rng(0)
    planted = np.linalg.qr(rng.standard_normal((10, 2)))[0]
    x = 7 + rng.standard_normal((300, 2)) * [3, 1] @ planted.T
    x[:45] = 9 + 4 * rng.standard_normal((45, 10))
    found = jax.jit(robust_pca, static_argnums=1)(x.astype("float32"), 2)
    plain = np.linalg.svd(x - x.mean(axis=0))[2][:2].T
    assert found.success and found.components.dtype == "float32"
    assert subspace_angles(found.components, planted).max() < 1e-3 < 0.5 < subspace_angles(plain, planted).max()
    assert_allclose((found.center - 7) @ (np.eye(10) - planted @ planted.T), 0, atol=2e-3)
    assert_allclose(np.sqrt(found.variances), [3, 1], rtol=0.3)


@pytest.mark.slow
def test_sparse_pca_with_a_penalty_is_orthonormal_and_stationary():
    rng = np.random.default_rng(0)
    planted = np.kron(np.diag([3.0, 2]), np.ones(3))
    X = rng.normal(size=(200, 2)) @ np.pad(planted, ((0, 0), (0, 6))) + rng.normal(size=(200, 12))
    found = sparse_pca(X, 2, rx.penalties.L1(3.0))
    assert found.success
    np.testing.assert_array_equal(found.components != 0, np.pad(planted, ((0, 0), (0, 6))).T != 0)
    np.testing.assert_allclose(found.components.T @ found.components, np.eye(2), atol=1e-14)
    np.testing.assert_allclose(found.result.value, 3 * abs(found.components).sum() - found.variances.sum())
    for axis in found.components.T:
        gradient = (3 * np.sign(axis) - 2 * np.cov(X.T) @ axis)[axis != 0]
        np.testing.assert_allclose(gradient, gradient @ axis[axis != 0] * axis[axis != 0], atol=1e-10)
