"""Success means right, whatever the units of the cost and of the variables, and wherever the origin lies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import riemax as rx
from tests.solvers.problems import default_or_slow, orthonormal, solve_each

pytestmark = pytest.mark.delicate

TIMES = np.linspace(0, 3, 30)
DECAY = 2 * np.exp(-1.3 * TIMES) + 0.5
TOL = {"float32": 2e-3, "float64": 1e-7}


def factors(seed, *shape):
    return 10 ** np.random.default_rng(seed).uniform(-8, 8, shape)


def decay(p, units, size):
    p = p * units
    return size * (p[0] * jnp.exp(-p[1] * TIMES.astype(p.dtype)) + p[2] - DECAY.astype(p.dtype))


@pytest.mark.parametrize("solver", default_or_slow())
@pytest.mark.slow_for("float64")
def test_a_fit_in_any_units(solver, dtype):
    """The first half changes the unit of the cost, and the second that of each variable too."""
    units = np.r_[np.ones((20, 3)), factors(0, 20, 3)].astype(dtype)
    sizes = np.sqrt(factors(1, 40)).astype(dtype)
    results = solve_each(solver, decay, rx.Euclidean(3), np.array([1, 1, 1], dtype) / units, units, sizes)
    right = abs(results.x * units - np.array([2, 1.3, 0.5])).max(axis=1) < TOL[dtype.name]
    assert right[results.success].all()
    assert results.success[: 20 if solver.solves == "minimize" else 40].all()
    if solver.solves == "least_squares":
        assert np.ptp(results.steps) <= 3


@pytest.mark.parametrize("solver", default_or_slow(rx.LBFGS))
@pytest.mark.slow_for("float64")
def test_many_unknowns_in_any_units(solver, dtype):
    n, rng = 150, np.random.default_rng(0)
    a, truth = rng.normal(size=(2 * n, n)).astype(dtype), rng.normal(size=n).astype(dtype)
    units = np.stack([factors(k, n) ** (k / 5) for k in range(6)]).astype(dtype)
    residual = lambda x, units: a @ (x * units - truth)
    results = solve_each(solver, residual, rx.Euclidean(n), 1 / units, units, max_steps=2000)
    right = abs(results.x * units - truth).max(axis=1) < TOL[dtype.name]
    assert right[results.success].all()
    assert results.success[: 1 if solver.solves == "minimize" else 6].all()


@pytest.mark.slow_for("float64")
def test_trust_regions_are_as_fast_where_powers_of_the_cost_leave_the_range(dtype):
    n = 100
    eigenvalues = np.logspace(0, 2, n, dtype=dtype)
    sizes = (float(np.finfo(dtype).max) ** np.linspace(-0.7, 0.7, 15)).astype(dtype)
    cost = lambda x, size: size * jnp.sum(eigenvalues * x**2)
    solve = lambda size: rx.minimize(cost, rx.Sphere(n), np.full(n, n**-0.5, dtype), (size,))
    results = jax.jit(jax.vmap(solve))(sizes)
    assert results.success.all()
    np.testing.assert_allclose(abs(results.x), np.tile(np.eye(n)[0], (len(sizes), 1)), atol=TOL[dtype.name])
    assert results.steps.max() <= 2 * results.steps.min()


@pytest.mark.parametrize("solver", [rx.DampedNewton(), pytest.param(rx.Newton(), marks=pytest.mark.slow)])
def test_a_field_whose_parts_have_any_units(solver, dtype):
    sizes = factors(0, 30, 2).astype(dtype)
    field = lambda x, sizes: sizes * jnp.stack([x[0] ** 3 - 8, jnp.exp(x[1]) - x[0]])
    solve = lambda sizes: rx.find_zero(field, rx.Euclidean(2), np.array([3, 2], dtype), (sizes,), solver=solver)
    results = jax.jit(jax.vmap(solve))(sizes)
    assert results.success.mean() > 0.9
    assert abs(results.x[results.success] - np.array([2, np.log(2)])).max() < TOL[dtype.name]


@pytest.mark.parametrize("solver", default_or_slow())
@pytest.mark.parametrize(("precision", "heights"), [("float32", [1e-7, 1, 1e8]), ("float64", [1e-12, 1, 1e12])])
@pytest.mark.slow_for("float64")
def test_a_peak_of_any_height(solver, precision, heights):
    t = np.linspace(0, 4, 60, dtype=precision)
    peak = lambda p: p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2)
    truth = np.array([[height, 2, 0.4] for height in heights], precision)
    starts = truth * np.array([1.3, 1.15, 1.5], precision)
    results = solve_each(solver, lambda p, truth: peak(p) - peak(truth), rx.Euclidean(3), starts, truth)
    assert results.success.all()
    np.testing.assert_allclose(abs(results.x), truth, rtol=TOL[precision])


def cubic(span, precision):
    t = np.linspace(0, span, 30)
    basis = np.vander(t, 4, increasing=True)
    y = basis @ (np.array([1, 2, -3, 1.5]) / span ** np.arange(4.0)) + 0.01 * np.sin(7 * np.arange(30))
    return basis.astype(precision), y.astype(precision)


@pytest.mark.parametrize("solver", default_or_slow())
def test_a_cubic_in_monomials(solver):
    basis, y = cubic(1000, "float32")
    results = solve_each(solver, lambda c: basis @ c - y, rx.Euclidean(4), np.zeros((1, 4), "float32"))
    if isinstance(solver, rx.GradientDescent):  # Its steps grow with the condition number.
        assert results.status == rx.Status.MAX_STEPS
        return
    assert results.success.all()
    assert results.x[0, 0] == pytest.approx(np.linalg.lstsq(*cubic(1, float))[0][0], abs=2e-4)


@pytest.mark.parametrize("solver", default_or_slow(rx.TrustRegions))
@pytest.mark.slow
def test_a_tiny_matrix_of_low_rank(solver):
    u, v = orthonormal(0, 12, 5), orthonormal(1, 9, 5)
    values = 1e-6 * np.array([3, 2, 1, 0.3, 0.1])
    target = (u * values @ v.T).astype("float32")
    manifold, full = rx.FixedRank(12, 9, 3), lambda x: x[0] @ x[1] @ x[2].T
    starts = jax.tree.map(lambda a: a[None], manifold.random_point(jax.random.key(0), "float32"))
    results = solve_each(solver, lambda x: full(x) - target, manifold, starts)
    assert results.success.all()
    np.testing.assert_allclose(jax.vmap(full)(results.x)[0], u[:, :3] * values[:3] @ v[:, :3].T, atol=1e-9)


@pytest.mark.parametrize("solver", default_or_slow(only=(rx.ConjugateGradient, rx.GaussNewton)))
@pytest.mark.slow_for("Levenberg")
def test_a_rigid_motion_far_from_the_origin(solver):
    cloud = np.random.default_rng(0).normal(size=(30, 3))
    turn = scipy.linalg.expm(np.cross(np.eye(3), [0.5, -0.7, 0.3]))
    residual = lambda x, shift: (cloud + shift) @ x[0].T + x[1] - (cloud @ turn.T + [1, 2, 3] + shift)
    starts = np.tile(np.eye(3), (3, 1, 1)), np.zeros((3, 3))
    results = solve_each(solver, residual, rx.SpecialEuclidean(3), starts, np.array([0.0, 100, 1000]))
    assert results.success.all()
    np.testing.assert_allclose(results.x[0], np.tile(turn, (3, 1, 1)), atol=1e-9)
    assert results.steps.max() <= 2 * results.steps[0] + 2


@pytest.mark.parametrize("solver", [rx.LBFGS(), rx.ConjugateGradient()])
def test_a_minimum_near_a_face_of_the_simplex(solver):
    targets = np.random.default_rng(0).dirichlet(np.full(6, 0.3), 40).clip(1e-6).astype("float32")
    targets /= targets.sum(axis=1, keepdims=True)
    results = solve_each(solver, lambda x, target: x - target, rx.Simplex(6), np.full_like(targets, 1 / 6), targets)
    assert results.success.all()
    np.testing.assert_allclose(results.x, targets, atol=1e-5)


@pytest.mark.parametrize("solver", default_or_slow(rx.LevenbergMarquardt, only=(rx.TrustRegions,)))
@pytest.mark.parametrize(("precision", "span"), [("float32", 20), ("float64", 1000)])
def test_the_derivative_of_an_ill_conditioned_fit(solver, precision, span):
    basis, y = cubic(span, precision)
    start = np.zeros((1, 4), precision)
    intercept = lambda y: solve_each(solver, lambda c: basis @ c - y, rx.Euclidean(4), start).x[0, 0]
    expected = np.linalg.pinv(cubic(1, float)[0])[0]
    assert expected[0] == pytest.approx(0.4196, abs=1e-4)
    np.testing.assert_allclose(jax.grad(intercept)(y), expected, atol=TOL[precision])


def test_derivatives_are_linear_in_the_cotangent_at_any_size():
    start, sizes = np.float32([1, 0, 0]), np.float32([1e-30, 1e-19, 1, 1e20, 1e30])
    nearest = lambda b: rx.minimize(lambda x: jnp.sum((x - b) ** 2), rx.Sphere(3), start).x[0]
    slope = lambda s: jax.grad(lambda b: s * nearest(b))(np.float32([1, 2, 2]))[0]
    np.testing.assert_allclose(jax.jit(jax.vmap(slope))(sizes) / sizes, 8 / 27, rtol=1e-5)
