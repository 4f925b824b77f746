import jax
import numpy as np
import pytest
import scipy.optimize

import riemax as rx
from riemax.applications import denoise


def by_duality(signal, weight):
    """The dual problem is least squares in a box."""
    axes = np.eye(signal.size).reshape(*signal.shape, -1)
    differences = np.concatenate([np.diff(axes, axis=k).reshape(-1, signal.size) for k in range(signal.ndim)])
    forces = scipy.optimize.lsq_linear(differences.T, signal.ravel(), (-weight, weight), "bvls", tol=1e-14).x
    return signal - (forces @ differences).reshape(signal.shape)


def noisy(levels):
    return levels + 0.2 * np.random.default_rng(0).normal(size=levels.shape)


@pytest.mark.parametrize(
    "signal",
    [noisy(np.repeat([0, 2, 1], 21)), noisy(np.kron([[0, 1], [2, 0]], np.ones((3, 4))))],
    ids=["line", "image"],
)
@pytest.mark.slow_for("float32-line", "float64-image")
def test_real_values_against_the_dual_problem(signal, dtype):
    weights = np.array([0.01, 0.3, 3, 100], dtype)
    found = jax.jit(jax.vmap(lambda weight: denoise(rx.Euclidean(), signal.astype(dtype), weight)))(weights)
    assert found.success.all() and found.signal.dtype == dtype
    for weight, clean, value in zip(weights, np.asarray(found.signal, float), found.value):
        np.testing.assert_allclose(clean, by_duality(signal, float(weight)), atol=np.finfo(dtype).eps ** 0.55)
        variation = sum(abs(np.diff(clean, axis=k)).sum() for k in range(signal.ndim))
        np.testing.assert_allclose(value, np.sum((clean - signal) ** 2) / 2 + weight * variation, rtol=1e-5)


def test_phases_cross_the_cut_of_the_angle():
    angles = noisy(np.repeat([2.8, 3.8], 10))
    found = denoise(rx.Sphere(2), np.stack([np.cos(angles), np.sin(angles)], axis=1), 0.4)
    assert found.success
    np.testing.assert_allclose(np.arctan2(*found.signal.T[::-1]) % (2 * np.pi), by_duality(angles, 0.4), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("manifold", [rx.Sphere(3), rx.SPD(2), rx.SpecialOrthogonal(3)], ids=str)
def test_curved_spaces_against_the_bundle_method(manifold):
    points = manifold.random_point(jax.random.split(jax.random.key(0), 6))
    signal = manifold.geodesic(points[0], points[1:], 0.3)
    cost = lambda x: (manifold.dist(x, signal) ** 2).sum() / 2 + 0.3 * manifold.dist(x[1:], x[:-1]).sum()
    peer = rx.minimize(cost, rx.Power(manifold, 5), signal, solver=rx.ProximalBundle())
    found = denoise(manifold, signal, 0.3)
    assert found.success and peer.success
    np.testing.assert_allclose(found.value, peer.value, rtol=1e-9)


@pytest.mark.slow
def test_the_derivative_averages_over_each_level_stretch():
    jacobian = jax.jacrev(lambda signal: denoise(rx.Euclidean(), signal, 0.5).signal)(np.array([0.1, -0.1, 5.1, 4.9]))
    np.testing.assert_allclose(jacobian, np.kron(np.eye(2), np.full((2, 2), 0.5)), atol=1e-9)


def test_bad_input():
    with pytest.raises(ValueError, match="weight must be at least 0"):
        denoise(rx.Euclidean(), np.ones(4), -1)
    with pytest.raises(ValueError, match=r"signal must stack one or more points of shape \(3,\)"):
        denoise(rx.Sphere(3), np.ones((4, 2)), 1)
    with pytest.raises(ValueError, match="signal must lie on"):
        denoise(rx.Sphere(3), np.ones((4, 3)), 1)
