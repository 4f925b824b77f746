"""The main uses with JAX's own settings: float32, one device, and the compiler as it comes.

`make test-as-users` runs this without conftest.py, which changes all three for the other tests.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import riemax as rx
from tests.solvers.problems import brockett, brockett_minimum, rayleigh, symmetric


def test_no_setting_is_changed():
    assert not jax.config.jax_enable_x64 and not jax.config.read("jax_disable_most_optimizations")
    assert len(jax.devices("cpu")) == 1


@pytest.mark.parametrize(("n", "p"), [(8, 2), (90, 4)])
def test_minimize(n, p):
    result = rx.minimize(brockett, rx.Stiefel(n, p), args=(symmetric(0, n),))
    assert result.success and result.x.dtype == "float32"
    assert result.value == pytest.approx(brockett_minimum(symmetric(0, n), p), rel=1e-5)


def test_a_batch_of_solves_and_their_gradients():
    matrices = np.stack([symmetric(seed, 6) for seed in range(64)])
    least = lambda a: rx.minimize(rayleigh, rx.Sphere(6), args=(a,)).value
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(least)))(matrices)
    eigenvalues, vectors = np.linalg.eigh(matrices)
    np.testing.assert_allclose(values, eigenvalues[:, 0], rtol=1e-5)
    np.testing.assert_allclose(gradients, vectors[:, :, :1] * vectors[:, None, :, 0], atol=1e-4)


def test_a_fit():
    t = np.linspace(0, 3, 30)
    y = 2 * np.exp(-1.3 * t) + 0.5 + np.random.default_rng(0).normal(size=30) / 100
    result = rx.least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) + p[2] - y, rx.Euclidean(3), [1, 1, 1])
    expected = scipy.optimize.curve_fit(lambda t, a, b, c: a * np.exp(-b * t) + c, t, y)[0]
    assert result.success
    np.testing.assert_allclose(result.x, expected, rtol=1e-4)


def test_a_constraint():
    result = rx.minimize(lambda x: -x[0] - x[1], rx.Sphere(3), inequalities=lambda x: x[0] - 0.6)
    assert result.success
    np.testing.assert_allclose(result.x, [0.6, 0.8, 0], atol=1e-5)


def test_a_batch_of_subproblems():
    a, b = np.stack([symmetric(seed, 8) for seed in range(256)]), np.random.default_rng(0).normal(size=(256, 8))
    sols = jax.vmap(rx.btrs)(a, b)
    assert sols.success.all()
    x, multipliers = np.asarray(sols.x), np.asarray(sols.multiplier)
    np.testing.assert_allclose(np.einsum("kij,kj->ki", a, x) + b, multipliers[:, None] * x, atol=1e-4)
    assert (multipliers <= np.linalg.eigvalsh(a)[:, 0] + 1e-4).all()


def test_training():
    stiefel, a = rx.Stiefel(12, 3), symmetric(0)
    optimizer, x = rx.optim.sgd(0.01, manifold=stiefel), stiefel.random_point(jax.random.key(0))

    def step(_, carry):
        updates, state = optimizer.update(jax.grad(brockett)(carry[0], a), carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    x, _ = jax.lax.fori_loop(0, 2000, step, (x, optimizer.init(x)))
    assert stiefel.contains(x)
    assert brockett(x, a) == pytest.approx(brockett_minimum(a, 3), rel=1e-4)
