import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

from benchmarks.applications import overlapping_clusters
from riemax.applications import gaussian_mixture


@pytest.mark.filterwarnings("ignore:.*did not converge")
@pytest.mark.parametrize("name", ["wine", "overlapping"])
@pytest.mark.slow_for("wine")
def test_as_likely_as_em_from_the_same_start(name):
    pytest.importorskip("sklearn")
    from sklearn.datasets import load_wine
    from sklearn.mixture import GaussianMixture

    x = load_wine().data if name == "wine" else overlapping_clusters()
    x = (x - x.mean(axis=0)) / x.std(axis=0)  # Then neither adds a ridge above 1e-6.
    first = GaussianMixture(3, max_iter=1, random_state=0).fit(x)
    start = {"weights_init": first.weights_, "means_init": first.means_, "precisions_init": first.precisions_}
    em = GaussianMixture(3, tol=1e-10, max_iter=5000, **start).fit(x)
    found = gaussian_mixture(x, 3, x0=(first.weights_, first.means_, first.covariances_))
    assert found.success and em.converged_
    assert found.log_likelihood >= em.score(x) - 1e-8
    with pytest.raises(ValueError, match="positive definite covariances"):
        gaussian_mixture(x, 3, x0=(first.weights_, first.means_, -first.covariances_))


def test_float32_from_the_default_start_is_a_fixed_point_of_em():
    x = (overlapping_clusters() * [100, 0.1] + [500, 0]).astype("float32")
    found = jax.jit(gaussian_mixture, static_argnums=1)(x, 3)
    assert found.success and found.covariances.dtype == "float32"
    parameters = zip(*(np.asarray(a, float) for a in (found.weights, found.means, found.covariances)))
    joint = np.stack([w * multivariate_normal(m, c).pdf(x) for w, m, c in parameters], axis=1)
    shares = joint / joint.sum(axis=1, keepdims=True)
    assert_allclose(found.log_likelihood, np.log(joint.sum(axis=1)).mean(), rtol=1e-5)
    assert_allclose(found.responsibilities, shares, atol=1e-4)
    assert_allclose(found.weights, shares.mean(axis=0), atol=1e-4)
    assert_allclose(found.covariances, [np.cov(x.T, aweights=s, ddof=0) for s in shares.T], rtol=2e-3)


@pytest.mark.slow_for("float64")
def test_the_distance_between_clusters_does_not_widen_them(dtype):
    clusters = np.random.default_rng(0).normal(size=(2, 300, 2)) + np.reshape([0, 1e4], (2, 1, 1))
    found = gaussian_mixture(clusters.reshape(-1, 2).astype(dtype), 2)
    expected = [np.cov(cluster.T, ddof=0) for cluster in clusters]
    assert found.success
    assert_allclose(found.covariances[np.argsort(found.means[:, 0])], expected, atol=2e-3)


@pytest.mark.slow
def test_a_constant_feature_gets_the_ridge():
    x = np.pad(overlapping_clusters(), ((0, 0), (0, 1)), constant_values=0.1).astype("float32")
    assert_allclose(gaussian_mixture(x, 3).covariances[:, -1, -1], 1e-6, rtol=0.01)
