"""The logarithm of the Stiefel manifold, against closed forms and Zimmermann's iteration."""

import jax
import numpy as np
import pytest
import scipy.linalg

import riemax as rx
from tests.optim.support import frame, normal

METRICS = ["euclidean", pytest.param("canonical", marks=pytest.mark.slow)]


def zimmermann(x, y):
    """The canonical logarithm: complete the rotation from x to y until its generator has no lower right block."""
    p = x.shape[1]
    q, r = np.linalg.qr(y - x @ (x.T @ y))
    first = np.vstack([x.T @ y, r])
    rest = scipy.linalg.null_space(first.T)
    rotation = np.hstack([first, rest @ scipy.linalg.polar(rest[p:])[0].T])
    for _ in range(300):
        generator = scipy.linalg.logm(rotation).real
        rotation[:, p:] = rotation[:, p:] @ scipy.linalg.expm(-generator[p:, p:])
        if np.linalg.norm(generator[p:, p:]) < 1e-13:
            return x @ generator[:p, :p] + q @ generator[p:, :p]
    raise AssertionError("no convergence")


def test_against_zimmermann(dtype):
    stiefel, x = rx.Stiefel(12, 3, metric="canonical"), frame(0, (12, 3))
    for seed, size in enumerate((0.01, 0.3, 0.5)):
        y = scipy.linalg.polar(x + size * normal(seed + 1, (12, 3)))[0]
        log = stiefel.log(x.astype(dtype), y.astype(dtype))
        assert log.dtype == dtype
        np.testing.assert_allclose(log, zimmermann(x, y), atol=1e-12 if dtype == "float64" else 2e-6)


def test_frames_that_were_rounded():
    stiefel, x = rx.Stiefel(12, 3, metric="canonical"), frame(0, (12, 3))
    y = scipy.linalg.polar(x + 0.3 * normal(1, (12, 3)))[0]
    np.testing.assert_allclose(stiefel.log(x.round(6), y.round(6)), zimmermann(x, y), atol=1e-5)


@pytest.mark.parametrize("metric", METRICS)
def test_one_column_is_right_or_nan(metric):
    angles = np.append(np.linspace(0, 3.1, 32), np.pi)
    ends = np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=1).round(15)[..., None]
    distances = np.asarray(rx.Stiefel(3, 1, metric=metric).dist(np.eye(3, 1), ends))
    found = np.isfinite(distances)
    np.testing.assert_allclose(distances[found], angles[found], atol=1e-13)
    assert found[angles <= (3.1 if metric == "euclidean" else 2.8)].all()


@pytest.mark.slow
@pytest.mark.parametrize("metric", ["euclidean", "canonical"])
@pytest.mark.parametrize(
    ("n", "p", "kind"), [(5, 2, float), (30, 10, float), (4, 4, float), (4, 3, float), (6, 5, complex), (2, 1, complex)]
)
def test_no_known_geodesic_is_shorter(n, p, kind, metric):
    stiefel, keys = rx.Stiefel(n, p, metric=metric, dtype=kind), jax.random.split(jax.random.key(0), 20)
    x = stiefel.random_point(keys)
    v = stiefel.random_tangent(keys, x)
    for length in (0, 1e-9, 1, 1.5, 2.5, 3, 4, 6):
        y = stiefel.exp(x, length * v)
        log = stiefel.log(x, y)
        found = np.isfinite(log).all(axis=(1, 2))
        assert found.all() or length > 1.5
        assert (stiefel.norm(x, log)[found] <= length + 1e-12).all()
        np.testing.assert_allclose(stiefel.exp(x, log)[found], y[found], atol=1e-13)


@pytest.mark.slow
def test_other_components_are_out_of_reach():
    assert np.isnan(rx.Stiefel(3, 3).dist(np.eye(3), np.diag([1, 1, -1])))


@pytest.mark.slow
@pytest.mark.parametrize("metric", ["euclidean", "canonical"])
def test_second_derivatives_and_means(metric):
    stiefel, x = rx.Stiefel(5, 2, metric=metric), frame(0, (5, 2))
    v = stiefel.project(x, normal(1, (5, 2))) / 4
    half_square = lambda y, x: stiefel.dist(x, y) ** 2 / 2
    np.testing.assert_allclose(rx.hvp(half_square, stiefel)(x, v, x), v, atol=1e-13)
    assert rx.check_hessian(half_square, stiefel, stiefel.exp(x, v), (x,))
    mean = rx.applications.frechet_mean(stiefel, stiefel.exp(x, np.stack([2 * v, -v, -v])))
    assert mean.success
    np.testing.assert_allclose(mean.mean, x, atol=1e-8)
