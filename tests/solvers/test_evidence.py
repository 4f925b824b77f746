"""Success needs evidence. Each case has no trial step that lowers the cost, at a point that is no minimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import riemax as rx
from tests.solvers.problems import SPHERE, default_or_slow, rayleigh, solve_each, symmetric, unit, with_spectrum

pytestmark = pytest.mark.delicate


@pytest.mark.parametrize("n", [300, pytest.param(2000, marks=pytest.mark.slow)])
def test_a_weak_saddle_among_many_unknowns(n, dtype):
    """At 0 the least curvature is -k / 2, beside a largest of 4. The first mode alone gains `k (n + 1) / 24`."""
    k = 2 * (np.pi / (n + 1)) ** 2
    cost = lambda u: jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2) / 2 + k * jnp.sum(u**4 / 4 - u**2 / 2)
    result = rx.minimize(cost, rx.Euclidean(n), np.zeros(n, dtype))
    assert result.success
    assert result.value == pytest.approx(-k * (n + 1) / 24, rel=0.03)


def test_an_ill_conditioned_minimum_among_many_unknowns_still_succeeds():
    a, b = with_spectrum(0, np.geomspace(1e-6, 1, 200)), unit(1, 200)
    result = rx.minimize(lambda x: x @ a @ x / 2 - b @ x, rx.Euclidean(200), np.zeros(200))
    assert result.success
    assert result.value == pytest.approx(-b @ np.linalg.solve(a, b) / 2, rel=1e-9)


@pytest.mark.parametrize("pairs", [1, 40])
def test_a_narrow_curved_valley_is_followed_or_no_success(pairs):
    cost = lambda x, wall: jnp.sum(wall * (x[1::2] - x[::2] ** 2) ** 2 + (1 - x[::2]) ** 2)
    x0, walls = np.tile(np.float32([-1.2, 1]), pairs), np.logspace(2, 11, 19, dtype="float32")
    results = jax.jit(jax.vmap(lambda wall: rx.minimize(cost, rx.Euclidean(2 * pairs), x0, (wall,))))(walls)
    assert results.success[walls < 2e4].all()
    assert (np.sqrt(np.mean((results.x[results.success] - 1) ** 2, axis=1)) < 0.01).all()


@pytest.mark.parametrize("rows", [4, 30])
def test_a_curved_valley_of_minima_succeeds(rows, dtype):
    """The factors of a product can be turned against each other. Half of these fits are exact."""
    rng = np.random.default_rng(0)
    targets = rng.normal(size=(100, rows, 2)) @ rng.normal(size=(100, 2, rows))
    targets += rng.normal(size=targets.shape) * np.repeat([0, 0.01], 50)[:, None, None]
    residual = lambda x, target: x[0] @ x[1].T - target
    starts = rng.normal(size=(100, 2, rows, 2)).astype(dtype)
    results = solve_each(rx.TrustRegions(), residual, rx.Euclidean(2, rows, 2), starts, targets.astype(dtype))
    assert results.success.all()
    least = np.sum(np.linalg.svdvals(targets)[:, 2:] ** 2, axis=1) / 2
    np.testing.assert_allclose(results.value, least, atol=1000 * np.finfo(dtype).eps)


@pytest.mark.parametrize("solver", default_or_slow(only=[rx.LBFGS]))
def test_rounding_does_not_lead_a_fit_away_along_its_null_space(solver, dtype):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(8, 120, 30)) @ rng.normal(size=(8, 30, 80)), rng.normal(size=(8, 120))
    data = np.zeros((8, 80), dtype), a.astype(dtype), b.astype(dtype)
    results = solve_each(solver, lambda x, a, b: a @ x - b, rx.Euclidean(80), *data)
    assert results.success.all()
    shortest = np.einsum("kij,kj->ki", np.linalg.pinv(a, 1e-10), b)
    assert abs(results.x).max() < 3 * abs(shortest).max()


@pytest.mark.parametrize("solver", default_or_slow())
def test_a_plateau_is_no_minimum(solver, dtype):
    t = np.linspace(0, 100, 101, dtype=dtype)
    peak = lambda p: p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2)
    truth = np.array([1, 70, 2], dtype)
    starts = np.array([[1, centre, 2] for centre in (68, 200, 1e4, -50)], dtype)
    results = solve_each(solver, lambda p: peak(p) - peak(truth), rx.Euclidean(3), starts)
    assert results.success[0]
    assert (results.value[results.success] < 1e-9).all()


@pytest.mark.parametrize("solver", [None, rx.ProximalBundle(), rx.NelderMead()], ids=["default", "bundle", "simplex"])
@pytest.mark.slow_for("bundle", "simplex")
def test_a_well_that_has_underflowed_is_no_minimum(solver):
    result = rx.minimize(lambda x: jnp.sum(-jnp.exp(-((x - 3) ** 2))), rx.Euclidean(2), [90.0, 70], solver=solver)
    assert result.status == rx.Status.STALLED


def test_level_minima_are_no_plateau(dtype):
    """A high power, a variable that is not used, units far from 1, and a loss that has vanished."""
    costs = [
        lambda x: 1 + jnp.sum(x**4),
        lambda x: 1 + x[0] ** 2,
        lambda x: 1 + jnp.sum((x / 1e9) ** 2),
        lambda x: jnp.sum(jax.nn.relu(x) ** 2),
    ]
    solve = lambda i, x0: rx.minimize(lambda x: jax.lax.switch(i, costs, x), rx.Euclidean(2), x0)
    results = jax.jit(jax.vmap(solve))(
        np.array([0, 1, 2, 3, 3]), np.array([[0, 0], [1, 1], [0, 0], [1, 2], [-1, -2]], dtype)
    )
    assert results.success.all()
    np.testing.assert_allclose(results.value, [1, 1, 1, 0, 0], atol=1e-10)


def test_the_edge_of_the_ball_in_float32_is_no_minimum():
    ball, distances = rx.PoincareBall(2), np.float32([3, 8, 16, 17, 20, 40])
    cost = lambda x, distance: (ball.dist(x, np.zeros(2, "float32")) - distance) ** 2
    results = jax.jit(jax.vmap(lambda d: rx.minimize(cost, ball, np.float32([0.3, 0.4]), (d,))))(distances)
    np.testing.assert_array_equal(results.success, distances < 10)


@pytest.mark.parametrize("loss", ["huber", None])
def test_one_huge_residual_does_not_hide_the_rest(loss):
    t, y = np.arange(6, dtype="float32"), np.float32([1, 3, 5, 7, 9, 1e7])
    if loss is None:  # One that no unknown changes, beside a curved fit.
        residual, expected = lambda p: jnp.append(p[0] * jnp.exp(-p[1] * t) - 3 * jnp.exp(-t / 2), 1e5), [3, 0.5]
    else:
        residual, expected = lambda p: p[0] * t + p[1] - y, [2.3, 0.6]
    solver = rx.LevenbergMarquardt(loss=loss)
    result = rx.least_squares(residual, rx.Euclidean(2), np.float32([1, 1]), solver=solver)
    assert result.success
    np.testing.assert_allclose(result.x, expected, rtol=0.02 if loss else 1e-3)


@pytest.mark.parametrize("solver", [rx.NelderMead, rx.CMAES, rx.ParticleSwarm])
@pytest.mark.slow_for("CMAES", "Swarm")
def test_tiny_unknowns_without_derivatives(solver):
    units = np.float32([1e-3, 1e-6, 1e-9, 1e-12])
    cost = lambda x, c: 1 + jnp.sum((x / c - np.float32([1, 2])) ** 2)
    solve = lambda c: rx.minimize(cost, rx.Euclidean(2), jnp.stack([3 * c, c]), (c,), solver=solver())
    results = jax.jit(jax.vmap(solve))(units)
    assert results.success.all() or solver is rx.ParticleSwarm  # It has to meet a slope below its tolerance.
    np.testing.assert_allclose(results.x / units[:, None], [[1, 2]] * 4, atol=0.01)


@pytest.mark.parametrize("solver", [rx.CMAES, pytest.param(rx.NelderMead, marks=pytest.mark.slow)])
def test_a_large_value_may_mark_the_outside(solver, dtype):
    target = np.array([-0.2, 0.5], dtype)
    cost = lambda x: jnp.where(jnp.all((x >= 0) & (x <= 1)), jnp.sum((x - target) ** 2), 1e6)
    starts = np.array([[0.8, 0.2], [0.5, 0.5], [0.1, 0.9]], dtype)
    results = jax.jit(jax.vmap(lambda x0: rx.minimize(cost, rx.Euclidean(2), x0, solver=solver())))(starts)
    np.testing.assert_allclose(results.value, 0.04, rtol=1e-4)


def test_a_nearly_level_kink_is_followed_or_no_success():
    cost = lambda x, wall: wall * abs(x[0] - x[1]) + abs(x[0] + x[1] - 20)
    solve = lambda wall: rx.minimize(cost, rx.Euclidean(2), np.float32([1, 0]), (wall,), solver=rx.ProximalBundle())
    walls = np.logspace(0, 5.5, 12, dtype="float32")
    results = jax.jit(jax.vmap(solve))(walls)
    assert results.success[walls < 200].all()
    rounding = 10 * np.finfo("float32").eps * walls  # The change of the cost over one ulp of the minimiser.
    assert (results.value <= 100 * rounding)[results.success].all()


@pytest.mark.parametrize(
    "manifold", [rx.TensorTrain((5, 5, 5), 2), pytest.param(rx.Tucker((5, 5, 5), 2), marks=pytest.mark.slow)]
)
def test_the_default_start_follows_the_units_of_the_data(manifold):
    seen = np.indices((5, 5, 5)).reshape(3, -1).T[np.random.default_rng(0).permutation(125)[:90]]
    whole = np.sin(0.4 * np.indices((5, 5, 5)).sum(0) + 0.3)
    for size in 1, 1e-3, 1e-9:
        misfit = lambda x, y: jnp.sum((manifold.entries(x, seen) - y) ** 2)
        result = rx.minimize(misfit, manifold, args=(size * whole[tuple(seen.T)],))
        assert result.success
        np.testing.assert_allclose(manifold.to_dense(result.x) / size, whole, atol=1e-8)


@pytest.mark.parametrize(
    "solver", [rx.GradientDescent(rx.FixedStep(1e-9)), rx.TrustRegions(max_radius=1e-7)], ids=["descent", "radius"]
)
def test_a_named_solver_takes_its_own_steps(solver, dtype):
    x0 = unit(0).astype(dtype)
    result = rx.minimize(rayleigh, SPHERE, x0, (symmetric(0).astype(dtype),), solver=solver)
    assert result.status == rx.Status.MAX_STEPS or (dtype == "float32" and result.status == rx.Status.STALLED)
    np.testing.assert_allclose(result.x, x0, atol=1e-3)


def test_a_failed_solve_has_no_derivative_and_spares_its_batch():
    """The minimiser of `|x - b| + x^2 / 10` is on the kink up to b = 5, and 5 beyond."""
    solve = lambda b, c: rx.minimize(lambda x: jnp.sum(abs(x - b) + c * x**2), rx.Euclidean(1), jnp.zeros(1))
    both = lambda c: jax.vmap(solve, (0, None))(np.array([1.0, 8]), c)
    assert np.isnan(jax.grad(lambda b: solve(b, 0.1).x[0])(1.0))

    (x, value), (dx, dvalue) = jax.jvp(lambda c: (both(c).x[:, 0], both(c).value), (0.1,), (1.0,))
    np.testing.assert_allclose([x, value], [[1, 5], [0.1, 5.5]])
    np.testing.assert_allclose([dx, dvalue], [[np.nan, -50], [np.nan, 25]])

    masked = lambda result: jnp.where(result.success, result.x[:, 0], 0).sum()
    np.testing.assert_allclose(jax.grad(lambda c: masked(both(c)))(0.1), -50)


def test_a_tolerance_that_is_too_tight_keeps_the_derivative_and_too_few_steps_do_not():
    cost = lambda x, b: jnp.sum(jnp.exp(x) + x**2 - b * x)
    solve = lambda b, steps: rx.minimize(cost, rx.Euclidean(1), np.float32([20]), (b,), atol=0.0, max_steps=steps)
    derivative = jax.jit(jax.grad(lambda b, steps: solve(b, steps).x[0]))
    x = scipy.optimize.brentq(lambda x: np.exp(x) + 2 * x - 2.3, -5, 5)
    assert derivative(np.float32(2.3), 100) == pytest.approx(1 / (np.exp(x) + 2), rel=1e-5)
    assert np.isnan(derivative(np.float32(2.3), 1)) and np.isnan(derivative(np.float32(2.3), 15))
