"""How a solve ends where a small gradient would mislead: saddles, endless slopes, and large rounding errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import riemax as rx
from riemax.applications import frechet_mean
from tests.solvers.problems import (
    MINIMIZERS,
    VALUES_ONLY,
    brockett,
    default_or_slow,
    orthonormal,
    solve_each,
    symmetric,
)

pytestmark = pytest.mark.delicate

TURN = np.array([[np.cos(0.5), -np.sin(0.5)], [np.sin(0.5), np.cos(0.5)]])


def minimizers(*fast):
    slow = lambda name: () if name in fast else pytest.mark.slow
    return [
        pytest.param(solver, id=name, marks=slow(name))
        for name, solver in MINIMIZERS.items()
        if name not in VALUES_ONLY
    ]


@pytest.mark.parametrize(
    ("precision", "small", "expected"),
    [("float32", 1e-4, [0.018301, 0.005464]), ("float64", 1e-8, [1.830488e-4, 5.463025e-5])],
)
@pytest.mark.slow_for("float64")
def test_the_mean_of_two_nearly_singular_matrices(precision, small, expected):
    d = np.diag([1, small])
    found = frechet_mean(rx.SPD(2), np.array([TURN @ d @ TURN.T, TURN.T @ d @ TURN], precision))
    assert found.success
    np.testing.assert_allclose(found.mean, np.diag(expected), atol=1e-3 * expected[1])


@pytest.mark.parametrize("solver", minimizers("trust-regions", "lbfgs"))
def test_no_solve_climbs_from_a_start_where_rounding_is_large(solver):
    spd = rx.SPD(2)
    cost = lambda x: spd.dist(x, np.eye(2)) ** 2
    result = rx.minimize(cost, spd, TURN @ np.diag([1e5, 1e-5]) @ TURN.T, solver=solver, history=True, max_steps=500)
    assert result.success
    np.testing.assert_allclose(result.x, np.eye(2), atol=1e-8)
    assert result.value <= np.nanmin(result.history.value) + 1e-25


@pytest.mark.parametrize(
    "solver", [rx.GradientDescent(rx.FixedStep(1.1)), rx.GradientDescent(rx.BarzilaiBorwein())], ids=["fixed", "secant"]
)
def test_a_solver_that_may_climb_returns_its_best_point(solver):
    cost = lambda x: jnp.sum(x**2 * jnp.array([1, 0.01, 0.3]))
    result = rx.minimize(cost, rx.Euclidean(3), [0.01, 1, 1], solver=solver, history=True, max_steps=40)
    assert (np.diff(result.history.value) > 0).any()
    assert result.value == np.nanmin(result.history.value) == pytest.approx(cost(result.x))


@pytest.mark.parametrize("solver", default_or_slow())
@pytest.mark.slow_for("float64")
def test_a_symmetric_start_is_no_trap(solver, dtype):
    t = np.linspace(0, 5, 30, dtype=dtype)
    residual = lambda p: p[0] * jnp.exp(-p[1] * t) + p[2] * jnp.exp(-p[3] * t) - (np.exp(-t) + 2 * np.exp(-4 * t))
    results = solve_each(solver, residual, rx.Euclidean(4), np.ones((1, 4), dtype))
    assert results.success.all()
    np.testing.assert_allclose(np.sort(results.x[0]), [1, 1, 2, 4], atol=2e-3)


@pytest.mark.parametrize("solver", default_or_slow(rx.TrustRegions))
@pytest.mark.parametrize("n", [2, 300])
def test_a_saddle_among_few_or_many_unknowns(solver, n):
    residual = lambda x: jnp.append(x[:-1] * np.linspace(1, 3, n - 1), x[-1] ** 2 - 1)
    results = solve_each(solver, residual, rx.Euclidean(n), np.append(np.ones(n - 1), 0)[None])
    assert results.success.all() and results.value < 1e-20


@pytest.mark.parametrize("solver", minimizers("trust-regions"))
@pytest.mark.parametrize(
    ("manifold", "cost"),
    [
        (rx.Euclidean(2), lambda x: -jnp.sum(jnp.log(x))),
        (rx.Euclidean(2), lambda x: x[0] ** 2 - x[1] ** 2),
        pytest.param(rx.Euclidean(2), lambda x: x[0] + (x[1] - 1) ** 2, marks=pytest.mark.slow),
        pytest.param(rx.Positive(2), lambda x: jnp.sum(jnp.log(x)), marks=pytest.mark.slow),
        (rx.Positive(2), lambda x: jnp.log(x[0]) + (x[1] - 1.3) ** 2),
    ],
    ids=["logarithm", "saddle", "trough", "edge", "one edge"],
)
def test_a_cost_without_a_bound(solver, manifold, cost, dtype, request):
    result = rx.minimize(cost, manifold, np.array([1, 2], dtype), solver=solver)
    if isinstance(solver, rx.GradientDescent) and "trough" in request.node.name:
        # The walls keep its steps short, so it never gets far enough to tell.
        assert result.status == rx.Status.MAX_STEPS and result.value < -result.steps
        return
    assert result.status == rx.Status.UNBOUNDED and "without bound" in repr(result)
    assert result.steps <= solver._max_steps // 5
    assert np.isfinite(result.x).all()


@pytest.mark.slow
def test_only_the_part_at_an_edge_can_make_a_cost_unbounded(dtype):
    valley = lambda y: 100 * (y[1] - y[0] ** 2) ** 2 + (1 - y[0]) ** 2
    manifold, x0 = rx.Product((rx.SPD(2), rx.Euclidean(2))), (np.eye(2, dtype=dtype), np.array([-3, 2], dtype))
    falling = rx.minimize(lambda x: jnp.linalg.slogdet(x[0])[1] + valley(x[1]), manifold, x0)
    assert falling.status == rx.Status.UNBOUNDED

    manifold, x0 = rx.Positive(2), np.array([1, 2], dtype)
    bounded = rx.minimize(lambda x: x[0] ** 0.5 + (x[1] - 1.3) ** 2, manifold, x0)
    assert bounded.status != rx.Status.UNBOUNDED and bounded.x[1] == pytest.approx(1.3, abs=1e-3)


@pytest.mark.parametrize("manifold", [rx.Hyperboloid(3), pytest.param(rx.PoincareBall(2), marks=pytest.mark.slow)])
def test_the_edge_of_what_float32_can_hold_is_no_minimum(manifold):
    start, other = (manifold.random_point(jax.random.key(k), "float32") for k in range(2))
    result = rx.minimize(lambda x: (manifold.dist(x, other) - 30) ** 2, manifold, start)
    assert not result.success and manifold.contains(result.x)


def test_a_first_order_solver_that_cannot_get_there_says_what_to_try():
    weights = np.logspace(0, 12, 200)
    a = orthonormal(0, 200, 200) * np.sqrt(weights)
    cost = lambda x: jnp.sum((x @ a) ** 2)
    result = rx.minimize(cost, rx.Euclidean(200), np.ones(200), solver=rx.GradientDescent(), max_steps=500)
    assert not result.success and "TrustRegions" in repr(result)


def test_a_cost_without_a_second_derivative_still_gets_a_verdict():
    @jax.custom_vjp
    def cost(x):
        return (x[0] * 1e-6 - 1) ** 2 + (x[1] ** 2 - 1) ** 2

    gradient = lambda x: np.array([2e-6 * (x[0] * 1e-6 - 1), 4 * x[1] * (x[1] ** 2 - 1)])
    cost.defvjp(lambda x: (cost(x), x), lambda x, g: (g * jax.pure_callback(gradient, x, x, vmap_method="sequential"),))
    result = rx.minimize(cost, rx.Euclidean(2), [3.0, 0], solver=rx.LBFGS())
    assert result.success
    np.testing.assert_allclose(abs(result.x), [1e6, 1], rtol=1e-7)


A, TARGET = symmetric(0), np.random.default_rng(0).normal(size=(30, 20))


@pytest.mark.parametrize(
    ("manifold", "cost"),
    [
        (rx.FixedRank(30, 20, 4), lambda x: jnp.sum((x[0] * jnp.diag(x[1]) @ x[2].T - TARGET) ** 2)),
        (rx.Grassmann(12, 3), lambda x: brockett(x, A)),
        pytest.param(rx.Projective(12), lambda x: x @ A[0], marks=pytest.mark.slow),
        pytest.param(rx.Power(rx.Grassmann(12, 3), 2), lambda x: brockett(x[1], A), marks=pytest.mark.slow),
    ],
    ids=["fixed-rank", "grassmann", "projective", "power"],
)
@pytest.mark.slow_for("fixed-rank")
def test_a_cost_that_depends_on_the_representative_is_named(manifold, cost):
    x0 = manifold.random_point(jax.random.key(0))
    with pytest.raises(ValueError, match="depends on the representative"):
        rx.minimize(cost, manifold, x0)
    assert jax.jit(lambda x0: rx.minimize(cost, manifold, x0).status)(x0) == rx.Status.INVALID_INPUT
    assert "cost does not depend on the representative" in rx.check_gradient(cost, manifold, x0).failures
