"""Costs with kinks, against closed forms and SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import riemax as rx
from riemax.solvers._nonsmooth.simplex import minimize_on_simplex

BUNDLE = rx.ProximalBundle()


def normal(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape)


def median(points, weights, x0):
    cost = lambda x: weights @ jnp.linalg.norm(points - x, axis=1)  # Its gradient is NaN at each point.
    return rx.minimize(cost, rx.Euclidean(points.shape[1]), x0, solver=BUNDLE)


@pytest.mark.delicate
@pytest.mark.slow_for("float64")
def test_a_median_on_a_data_point_in_any_units(dtype):
    points = normal(0, 12, 7, 4).astype(dtype)
    weights = np.outer(np.tile([1, 1e-8, 1e8], 4), [6, 1, 1, 1, 1, 1, 1]).astype(dtype)
    starts = points[np.arange(12), np.arange(12) % 4]
    results = jax.jit(jax.vmap(median))(points, weights, starts)
    assert results.success.all() and results.x.dtype == dtype
    np.testing.assert_allclose(results.x, points[:, 0], atol=10_000 * np.finfo(dtype).eps)


@pytest.mark.slow
@pytest.mark.parametrize("manifold", [rx.Sphere(4), rx.SPD(2), rx.Hyperboloid(3)], ids=str)
def test_the_smallest_ball_around_two_far_points_and_some_between(manifold):
    a, b, *others = manifold.random_point(jax.random.split(jax.random.key(0), 8))
    b = manifold.geodesic(a, b, 0.5)
    center, radius = manifold.geodesic(a, b, 0.5), manifold.dist(a, b) / 2
    inside = [manifold.geodesic(center, p, 0.9 * radius / manifold.dist(center, p)) for p in others]
    points = jnp.stack([a, b, *inside])
    result = rx.minimize(lambda x: manifold.dist(x, points).max(), manifold, a, solver=BUNDLE)
    assert result.success and manifold.dist(result.x, center) < 1e-5
    np.testing.assert_allclose(result.value, radius, atol=1e-11)


@functools.cache
def fit(**options):
    cost = lambda x, a, b: abs(a @ x - b).sum()
    return jax.jit(lambda x0, a, b: rx.minimize(cost, rx.Euclidean(5), x0, (a, b), solver=BUNDLE, **options))


def least_deviations(a, b):
    scaled, slack = a / abs(a).max(0), -np.eye(len(b))
    costs, matrix = np.r_[np.zeros(5), np.ones(len(b))], np.block([[scaled, slack], [-scaled, slack]])
    return scipy.optimize.linprog(costs, matrix, np.r_[b, -b], bounds=(None, None)).fun


@pytest.mark.parametrize("decades", [0, 1, 2, 4, 8])
def test_least_absolute_deviations_are_right_or_no_success(decades):
    for seed in range(4):
        a, b = normal(seed, 30, 5) * np.logspace(-decades, decades, 5), normal(seed + 10, 30)
        result = fit()(np.zeros(5), a, b)
        assert result.success or decades > 2  # Beyond that, the variables' units differ by over 1e4.
        assert not result.success or result.value == pytest.approx(least_deviations(a, b), rel=1e-9)


@pytest.mark.slow
def test_a_state_forgets_the_cuts_of_other_data():
    solve = lambda x0, points: rx.minimize(lambda x: abs(x - points).max(), rx.Euclidean(), x0, solver=BUNDLE)
    both = solve(0.0, np.array([-1.0, 1]))
    one = solve(both.state, np.array([1.0, 1]))
    assert both.success and one.success
    np.testing.assert_allclose([both.x, one.x], [0, 1], atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cost", "x0", "status", "value"),
    [
        (lambda x: 8 * abs(x[0] ** 2 - x[1]) + (1 - x[0]) ** 2, [-1.2, 1], rx.Status.CONVERGED, 0),
        (lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [0, 0], rx.Status.CONVERGED, 0),
        (lambda x: abs(x).sum(), [1, -2], rx.Status.CONVERGED, 0),
        (lambda x: abs(x[0]) + x[1], [1, 1], rx.Status.UNBOUNDED, None),
    ],
    ids=["curved-kink", "saddle", "origin", "unbounded"],
)
def test_endings(cost, x0, status, value):
    result = rx.minimize(cost, rx.Euclidean(2), x0, solver=BUNDLE)
    assert result.status == status
    assert value is None or result.value == pytest.approx(value, abs=1e-10)


@pytest.mark.slow
def test_derivatives_are_right_off_a_kink_and_nan_on_one():
    points = normal(0, 7, 2)
    solve = jax.jit(lambda weights: median(points, weights, points[1]).x)
    derivative = jax.jit(jax.jacrev(solve))
    even, change = np.ones(7), 1e-5 * normal(1, 7)
    np.testing.assert_allclose(derivative(even) @ change, (solve(even + change) - solve(even - change)) / 2, rtol=1e-4)
    assert np.isnan(derivative(even + 9 * np.eye(7)[0])).all()


def test_a_smooth_solver_at_a_kink_names_the_others():
    result = rx.minimize(lambda x: abs(x).sum(), rx.Sphere(3))
    assert result.status == rx.Status.STALLED and "penalty=" in repr(result) and "ProximalBundle" in repr(result)


def test_the_quadratic_on_the_simplex_has_no_better_vertex():
    slopes = normal(0, 50, 9, 3) * 10 ** normal(1, 50, 9, 1)
    slopes[::2, 1] = slopes[::2, 0]
    gram, linear = slopes @ slopes.transpose(0, 2, 1), abs(normal(2, 50, 9)) * (np.arange(50) % 3)[:, None]
    weights = np.asarray(jax.jit(jax.vmap(minimize_on_simplex, (0, 0, None)))(gram, linear, np.eye(9)[0]))
    gradient = np.einsum("bij,bj->bi", gram, weights) + linear
    assert weights.min() >= 0 and np.allclose(weights.sum(1), 1)
    assert np.all((weights * gradient).sum(1) - gradient.min(1) <= 1e-13 * gram.max((1, 2)))
