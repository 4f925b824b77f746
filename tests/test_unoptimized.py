"""Small problems are compiled without optimising the machine code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import riemax as rx
from riemax._jax import unoptimized
from riemax._jax.closure.tracing import close

pytestmark = [pytest.mark.quick, pytest.mark.cpu]
A, X = np.diag([3.0, 1, 2]), np.array([0.6, 0.8, 0])


@pytest.fixture(autouse=True)
def as_for_users(monkeypatch):
    monkeypatch.setattr(unoptimized, "_FEW_ENTRIES", 2**12)


def test_what_counts_as_small():
    is_small = lambda cost: unoptimized.is_small(close(cost, X), X)
    repeated = lambda count: lambda x: lax.fori_loop(0, count, lambda _, x: jnp.sin(x), x).sum()
    assert is_small(lambda x: x @ A @ x) and is_small(repeated(10))
    assert not is_small(repeated(10_000))
    assert not is_small(lambda x: lax.while_loop(lambda y: y < 9, jnp.exp, x[0]))
    assert not is_small(lambda x: jax.jit(lambda x: jnp.sin(x[0] * jnp.arange(10_000.0)).sum())(x))
    assert not is_small(lambda x: x[0] * jnp.asarray(np.ones(10_000))[0])
    assert not unoptimized.is_small(np.ones(10_000))


def test_concrete_problems_inside_transformations():
    """JAX takes options for the compiler only at the top."""
    solve = lambda: rx.minimize(lambda x: x @ A @ x, rx.Sphere(3), X, atol=1e-8).value
    scaled = lambda factor: factor * (solve() + rx.btrs(A, np.zeros(3)).value)
    found = scaled(1.0), jax.jit(scaled)(1.0), jax.grad(scaled)(1.0), jax.vmap(scaled)(np.ones(1))[0]
    np.testing.assert_allclose(found, 1.5, rtol=1e-12)
