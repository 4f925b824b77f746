"""A smooth cost plus a penalty, against closed forms and the conditions for a minimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import riemax as rx
from riemax.penalties import L1, GroupL1, Nuclear
from tests.solvers.problems import orthonormal, rayleigh, unit

UNITS = np.array([1, 1e-8, 1e8])


def normal(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape)


def soft(a, threshold):
    return jnp.sign(a) * jnp.maximum(abs(a) - threshold, 0)


def direction(c, weight, **options):
    return rx.minimize(
        lambda x: -c @ x, rx.Sphere(len(c)), unit(0, len(c)).astype(c.dtype), penalty=L1(weight), **options
    )


def direction_by_hand(c, weight):
    length = jnp.linalg.norm(soft(c, weight))
    return soft(c, weight) / length, -length


@pytest.mark.delicate
@pytest.mark.slow_for("float64")
def test_a_sparse_direction_in_any_units(dtype):
    units = np.tile(UNITS, 5)
    c, weights = (normal(0, 15, 8) * units[:, None]).astype(dtype), (0.5 * units).astype(dtype)
    weights[-1] = -1
    results = jax.jit(jax.vmap(direction))(c, weights)
    assert results.success[:-1].all() and results.status[-1] == rx.Status.INVALID_INPUT
    assert results.x.dtype == results.value.dtype == dtype and results.violation is None

    x, value = jax.vmap(direction_by_hand)(c[:-1], weights[:-1])
    np.testing.assert_array_equal(results.x[:-1] == 0, x == 0)
    np.testing.assert_allclose(results.x[:-1], x, atol=100 * np.finfo(dtype).eps)
    np.testing.assert_allclose(results.value[:-1], value, rtol=100 * np.finfo(dtype).eps)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
def test_derivatives_in_the_data_and_the_weight(mode):
    outputs = lambda c, weight: ((result := direction(c, weight)).x, result.value)
    got, expected = (jax.jit(mode(f, argnums=(0, 1)))(normal(0, 6), 0.3) for f in (outputs, direction_by_hand))
    for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-11)


@pytest.mark.slow_for("float32")
def test_sparse_pca_meets_the_conditions_for_a_minimum(dtype):
    samples, weight = normal(0, 50, 20), 0.3
    a, tol = (samples.T @ samples / 50).astype(dtype), 1000 * np.finfo(dtype).eps
    x0 = orthonormal(0, 20, 3).astype(dtype)
    result = rx.minimize(lambda x: -rayleigh(x, a), rx.Stiefel(20, 3), x0, penalty=L1(weight), history=True)
    x = np.asarray(result.x, float)
    assert result.success and (x == 0).sum() > 15 and abs(x[x != 0]).min() > 1e-4
    np.testing.assert_allclose(x.T @ x, np.eye(3), atol=tol)
    assert np.nanmax(np.diff(result.history.value)) <= tol

    # Some symmetric S makes `2 a x + x S` a subgradient of the penalty.
    symmetric_basis = [np.outer(u, v) + np.outer(v, u) for i, u in enumerate(np.eye(3)) for v in np.eye(3)[i:]]
    normals = np.stack([(x @ s).ravel() for s in symmetric_basis], axis=1)
    pull, signs = (2 * a @ x).ravel(), np.sign(x).ravel()
    low, high = weight * np.where(signs, signs, -1) - pull - tol, weight * np.where(signs, signs, 1) - pull + tol
    assert scipy.optimize.linprog(np.zeros(6), np.r_[normals, -normals], np.r_[high, -low], bounds=(None, None)).success


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver", [None, rx.AugmentedLagrangian(), rx.LBFGS()], ids=["default", "multipliers", "lbfgs"]
)
@pytest.mark.parametrize(("shape", "decades"), [((20, 50), 0), ((40, 10), 2)], ids=["wide", "ill-conditioned"])
def test_the_lasso_closes_its_duality_gap(solver, shape, decades):
    a, b, weight = normal(0, *shape) * np.logspace(-decades, decades, shape[1]), normal(1, shape[0]), 0.5
    result = rx.minimize(
        lambda x: jnp.sum((a @ x - b) ** 2) / 2, rx.Euclidean(shape[1]), penalty=L1(weight), solver=solver
    )
    residual = b - a @ result.x
    dual = residual * min(1, weight / abs(a.T @ residual).max())
    assert result.success and (result.x == 0).any()
    np.testing.assert_allclose(result.value, dual @ b - dual @ dual / 2, rtol=1e-10)


@pytest.mark.slow
def test_a_penalty_for_each_part_of_a_point():
    targets = {"low": normal(0, 5, 4), "rows": normal(1, 6, 3), "free": normal(2, 2)}
    manifold = rx.Product({name: rx.Euclidean(*a.shape) for name, a in targets.items()})
    cost = lambda x: sum(jnp.sum((x[name] - a) ** 2) for name, a in targets.items()) / 2
    result = rx.minimize(cost, manifold, penalty={"low": Nuclear(1.5), "rows": GroupL1(1.0), "free": None})
    u, s, vt = np.linalg.svd(targets["low"], full_matrices=False)
    lengths = np.linalg.norm(targets["rows"], axis=1, keepdims=True)
    assert result.success and np.linalg.matrix_rank(result.x["low"]) == (s > 1.5).sum() < 4
    np.testing.assert_allclose(result.x["low"], u * soft(s, 1.5) @ vt, atol=1e-13)
    np.testing.assert_allclose(result.x["rows"], targets["rows"] * soft(lengths, 1) / lengths, rtol=1e-13)
    np.testing.assert_allclose(result.x["free"], targets["free"])


@pytest.mark.slow
def test_a_penalty_with_constraints_recovers_a_sparse_vector():
    a, truth = normal(0, 12, 30), np.zeros(30)
    truth[[3, 17]] = 1, -2
    result = rx.minimize(lambda x: 0 * x[0], rx.Euclidean(30), equalities=lambda x: a @ (x - truth), penalty=L1(1.0))
    assert result.success
    np.testing.assert_allclose(result.x, truth, rtol=1e-12, atol=1e-15)


@pytest.mark.slow
def test_a_start_on_a_saddle_and_a_state_with_a_new_weight():
    a = np.diag([1.0, 2, 3]) + 0.9 * np.array([[0, 0, 0], [0, 0, 1], [0, 1, 0]])
    solve = lambda x0, weight: rx.minimize(lambda x: -rayleigh(x, a), rx.Sphere(3), x0, penalty=L1(weight))
    result = solve(np.array([1.0, 0, 0]), np.array([0.1, 0, 0]))
    assert result.success and result.x[0] == 0
    np.testing.assert_allclose(result.value, -np.linalg.eigvalsh(a)[-1])

    lasso = lambda x0, weight: rx.minimize(
        lambda x: (x[0] - 1) ** 2, rx.Euclidean(1), x0, penalty=L1(weight), atol=1e-9
    )
    at_zero = lasso([1.0], 3.0)
    assert at_zero.success and at_zero.x == 0
    np.testing.assert_allclose(lasso(at_zero.state, 1.0).x, 0.5)


class Nonnegative(rx.penalties.Penalty):
    def value(self, x):
        return jnp.where((x >= 0).all(), 0, jnp.inf).astype(x.dtype)

    def prox(self, x, step):
        return jnp.maximum(x, 0)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, rx.AugmentedLagrangian()], ids=["default", "multipliers"])
def test_a_set_as_a_penalty_from_a_start_outside_it(solver):
    a, b = normal(0, 12, 8), normal(1, 12)
    options = {"penalty": Nonnegative(), "solver": solver}
    result = rx.minimize(lambda x: jnp.sum((a @ x - b) ** 2), rx.Euclidean(8), -np.ones(8), **options)
    assert result.success and result.x.min() == 0
    np.testing.assert_allclose(result.x, scipy.optimize.nnls(a, b)[0], atol=1e-13)


def test_bad_input():
    pair = rx.Product((rx.Sphere(3), rx.Euclidean(2)))
    with pytest.raises(TypeError, match=r"penalty must be a penalty such as rx.penalties.L1\(0.1\), got 0.1"):
        rx.minimize(jnp.sum, rx.Sphere(3), penalty=0.1)
    with pytest.raises(ValueError, match="penalty must be one penalty, or a tree of them like the point"):
        rx.minimize(lambda x: x[0].sum(), pair, penalty=(L1(1.0), None, None))
