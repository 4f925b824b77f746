"""Batched factorisations that run side by side never wait for each other, and are JAX's own otherwise."""

import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from riemax._linalg import lapack

NAMES = ["cholesky", "det", "eigvalsh", "inv", "svdvals"]
PAIRS = {name: (getattr(lapack, name), getattr(jnp.linalg, name)) for name in NAMES} | {
    "solve": (lambda a: lapack.solve(a, a[0] ** 2), lambda a: jnp.linalg.solve(a, a[0] ** 2)),
    "qr": (lambda a: lapack.qr(a[:, :2])[0], lambda a: jnp.linalg.qr(a[:, :2])[0]),
}
SIDE_BY_SIDE = """
import jax, jax.numpy as jnp, numpy as np, optax, riemax as rx

stack = rx.Power(rx.SPD(16), 512)
points = [stack.random_point(jax.random.key(k)) for k in range(4)]
opt = rx.optim.adam(0.01, manifold=stack)
step = jax.jit(lambda x, state: (lambda u, state: (optax.apply_updates(x, u), state))(*opt.update(x, state, x)))
cost = lambda x, a: sum(jnp.linalg.inv(a + (k + x[0] ** 2) * jnp.eye(16)).trace() for k in (1, 2, 3)) + x @ x
solve = lambda a: rx.minimize(cost, rx.Euclidean(1), [1.0], (a,), solver=rx.GradientDescent(), atol=0, max_steps=3)
solve, state = jax.jit(jax.vmap(solve)), opt.init(points)
for _ in range(10):
    points, state = step(points, state)
    assert stack.contains(points[0]) and np.isfinite(solve(points[1]).value).all()
"""


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.quick] * (n == "solve")) for n in PAIRS])
@pytest.mark.slow_for("det", "inv", "svdvals", "qr")
def test_values_and_derivatives_in_nested_batches(name, dtype):
    factors = np.random.default_rng(0).normal(size=(7, 23, 3, 3)).astype(dtype)

    def orders(factorize):
        total = lambda f: jnp.sum(jnp.sin(factorize(f @ f.T + jnp.diag(jnp.array([1, 4, 9], dtype))) / 10))
        both = lambda f: jax.jvp(jax.value_and_grad(total), (f,), (f.T,))
        return jax.jit(jax.vmap(jax.vmap(both), 1))(factors)

    chex.assert_trees_all_close(
        *map(orders, PAIRS[name]), rtol=1000 * np.finfo(dtype).eps, atol=1e3 * np.finfo(dtype).eps
    )


@pytest.mark.cpu
def test_a_training_step_and_a_users_cost_do_not_hang():
    subprocess.run([sys.executable, "-c", SIDE_BY_SIDE], check=True, timeout=300)
