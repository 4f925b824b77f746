"""Starts that are rounded, missing or in a list, and costs that are not quite what JAX wants."""

import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse

import riemax as rx
from riemax.manifolds._rounded import undo_rounding
from tests.manifolds.cases import CASES
from tests.optim.support import frame, normal

A = normal(0, (4, 4))
A = A + A.T
X0 = frame(1, (4, 1))[:, 0]
LOWEST, SPHERE = np.linalg.eigvalsh(A)[0], rx.Sphere(4)
ROUNDINGS = {
    "float32": lambda a: a.astype("complex64" if a.dtype.kind == "c" else "float32").astype(a.dtype),
    "four decimals": lambda a: a.round(4),
    "four digits": np.vectorize(lambda number: type(number)(f"{number:.4g}")),
}


def rayleigh(x):
    return x @ A @ x


@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_a_rounded_start_is_put_on_the_manifold(rounding):
    x0 = ROUNDINGS[rounding](X0)
    assert not SPHERE.contains(x0)
    assert SPHERE.contains(rx.minimize(rayleigh, SPHERE, x0, max_steps=0).x)
    sol = rx.minimize(rayleigh, SPHERE, x0)
    assert sol.success and abs(sol.value - LOWEST) < 1e-13


def test_a_far_start_in_a_batch_fails_alone():
    sol = jax.vmap(lambda x0: rx.minimize(rayleigh, SPHERE, x0))(np.stack([X0.round(4), 1.01 * X0]))
    assert sol.status.tolist() == [rx.Status.CONVERGED, rx.Status.INVALID_INPUT]


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_every_manifold_undoes_rounding(name):
    manifold = CASES[name].manifold
    for seed in range(5):
        x = jax.device_get(manifold.random_point(jax.random.key(seed)))
        chex.assert_trees_all_equal(undo_rounding(manifold, x), x)
        for rounding in ROUNDINGS.values():
            restored = undo_rounding(manifold, jax.tree.map(rounding, x))
            assert manifold.contains(restored)
            chex.assert_trees_all_close(restored, x, atol=2e-3 * max(abs(a).max() for a in jax.tree.leaves(x)))


@pytest.mark.parametrize(
    ("manifold", "x"),
    [
        (rx.Positive(2), [1, -1e-5]),
        (rx.Simplex(2), [1, 0]),
        (rx.PoincareBall(2), [1, 0]),
        (rx.SPD(2), np.diag([1, 0])),
        (rx.SpecialOrthogonal(2), np.diag([1, -1])),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_boundary_is_not_taken_for_rounding(manifold, x):
    assert not manifold.contains(undo_rounding(manifold, np.array(x, float)))


def test_optimizers_take_a_rounded_start():
    stiefel, params = rx.Stiefel(6, 3), frame(0, (6, 3)).round(4)
    opt = rx.optim.sgd(0.1, manifold=stiefel)
    assert stiefel.contains(optax.apply_updates(params, opt.update(params, opt.init(params), params)[0]))


def test_no_start_at_all():
    sol = rx.minimize(rayleigh, SPHERE)
    assert sol.success and abs(sol.value - LOWEST) < 1e-13
    np.testing.assert_array_equal(rx.minimize(rayleigh, SPHERE).x, sol.x)
    key = jax.random.key(3)
    np.testing.assert_array_equal(rx.minimize(rayleigh, SPHERE, key=key, max_steps=0).x, SPHERE.random_point(key))
    with pytest.raises(TypeError, match="pass one of them"):
        rx.minimize(rayleigh, SPHERE, X0, key=key)


@pytest.mark.slow
def test_no_start_for_the_other_entry_points():
    np.testing.assert_allclose(rx.least_squares(lambda x, y: x - y, SPHERE, args=(2 * X0,)).x, X0, atol=1e-8)
    np.testing.assert_allclose(rx.find_zero(lambda x: x - X0, rx.Euclidean(4)).x, X0, atol=1e-8)


def test_lists_and_tuples_stand_for_each_other():
    product = rx.Product((SPHERE, {"rest": rx.Product([rx.Euclidean(2), rx.Euclidean()])}))
    given, clean = [X0, {"rest": ([1, 2], 3)}], (X0, {"rest": [np.array([1.0, 2.0]), np.array(3.0)]})
    state = rx.GradientDescent().init(lambda x: rayleigh(x[0]), product, given)
    chex.assert_trees_all_close(state.x, clean)
    chex.assert_trees_all_close(product.nearest(given), clean)
    factors = np.eye(4, 2), np.eye(2), np.eye(3, 2)
    chex.assert_trees_all_close(rx.FixedRank(4, 3, 2).nearest(list(factors)), factors)


@pytest.mark.parametrize("hand_written", [False, True])
def test_a_cost_may_return_one_entry(hand_written):
    cost = lambda x: x[None] @ A @ x[:, None]
    cost = rx.with_gradient(cost, lambda x: 2 * A @ x) if hand_written else cost
    sol = rx.minimize(cost, SPHERE, X0, solver=rx.GradientDescent(), atol=1e-8)
    assert sol.success and sol.value.shape == () and abs(sol.value - LOWEST) < 1e-13
    np.testing.assert_allclose(rx.grad(cost, SPHERE)(X0), rx.grad(rayleigh, SPHERE)(X0))


SPARSE = scipy.sparse.csr_array(A)


@pytest.mark.parametrize(
    "cost",
    [
        lambda x: np.exp(x).sum(),
        lambda x: x @ (SPARSE @ x),
        lambda x: x @ SPARSE @ x,
        lambda x: jnp.dot(x, jnp.dot(SPARSE, x)),
        lambda x: math.sin(x[0]),
        lambda x: x[0] if x[1] > 0 else x[2],
    ],
)
def test_a_cost_that_jax_cannot_trace_is_explained(cost):
    for entry in (rx.minimize, rx.least_squares, rx.check_gradient):
        with pytest.raises(TypeError, match=r"cannot trace.*jax\.numpy.*rx\.as_operator.*rx\.from_numpy"):
            entry(cost, SPHERE, X0)
