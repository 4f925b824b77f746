"""A pooled loop gives each instance what a plain loop does."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import riemax as rx
from benchmarks import fits
from riemax._jax.compaction import while_compacted

POOLED = functools.partial(while_compacted, width=4)


def collatz(loop, n, factor=3):
    step = lambda c: (jnp.where(c[0] % 2, factor * c[0] + 1, c[0] // 2), c[1] + 1)
    return loop(lambda c: c[0] > 1, step, (n, 0))[1]


@pytest.mark.quick
@pytest.mark.parametrize("size", [1, 4, 5, 103])
def test_each_instance_takes_its_own_steps(size):
    starts = np.random.default_rng(size).choice([1, 1, 2, 7, 27, 97], size)
    expected = jax.vmap(functools.partial(collatz, lax.while_loop))(starts)
    assert_array_equal(jax.jit(jax.vmap(functools.partial(collatz, POOLED)))(starts), expected)
    assert_array_equal(jax.vmap(functools.partial(collatz, POOLED))(np.ones(size, int)), 0)


@pytest.mark.quick
def test_loops_and_batches_inside_each_other():
    def total(loop, n, factor):
        return loop(lambda c: c[0] > 0, lambda c: (c[0] - 1, c[1] + collatz(loop, c[0], factor)), (n, 0))[1]

    starts, factors = np.arange(22).reshape(2, 11), np.resize([1, 3], 11)
    for transform in (lambda f: jax.vmap(jax.vmap(f), (0, None)), lambda f: jax.vmap(jax.vmap(f, (0, None)), (1, 0))):
        found, expected = (transform(functools.partial(total, f))(starts, factors) for f in (POOLED, lax.while_loop))
        assert_array_equal(found, expected)
    found, expected = (jax.vmap(functools.partial(total, f, 9))(factors) for f in (POOLED, lax.while_loop))
    assert_array_equal(found, expected)


def test_forward_derivatives():
    root = lambda a: POOLED(lambda x: abs(x * x - a) > 1e-13, lambda x: (x + a / x) / 2, 1.0)
    a = np.linspace(2, 9, 10)
    assert_allclose(jax.vmap(jax.jacfwd(root))(a), a**-0.5 / 2, rtol=1e-6)


@pytest.mark.parametrize("transform", [lambda f: jax.jit(jax.vmap(f)), rx.batched], ids=["vmap", "batched"])
@pytest.mark.cpu
def test_a_slow_instance_holds_up_only_its_pool(transform):
    """The cost counts its evaluations on the host."""
    evaluations = []

    def cost(x):
        count = lambda x: evaluations.append(x.size) or np.zeros_like(x)
        return jnp.sum(x**2 + jax.pure_callback(count, x, lax.stop_gradient(x), vmap_method="expand_dims") * x)

    solver, steps = rx.GradientDescent(rx.FixedStep(1e-6)), np.r_[200, np.full(4999, 5)]
    solve = lambda steps: rx.minimize(cost, rx.Euclidean(1), [1.0], solver=solver, atol=0, max_steps=steps)
    result = jax.block_until_ready(transform(solve)(steps))
    assert_array_equal(result.steps, steps)
    assert_allclose(result.x[:, 0], (1 - 2e-6) ** steps, rtol=1e-12)
    assert sum(evaluations) < 4 * steps.sum()


@pytest.mark.delicate
@pytest.mark.gpu
def test_a_large_batch_of_fits_ends_as_single_fits_do():
    """Among so many, some meet a rounding that differs between the cost alone and with its gradient."""
    data = fits.peaks(10_000)
    batch, alone = jax.jit(jax.vmap(fits.fit))(data), jax.lax.map(fits.fit, data[::500])
    assert batch.success.all() and batch.steps.max() < 30
    assert_allclose(batch.x[::500], alone.x, atol=1e-9)
