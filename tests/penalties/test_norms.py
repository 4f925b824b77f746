import jax
import jax.numpy as jnp
import numpy as np
import pytest

from riemax.penalties import L1, GroupL1, Nuclear

pytestmark = pytest.mark.quick

# Each with its norm and the dual norm, in NumPy.
NORMS = {
    "l1": (L1, lambda a: abs(a).sum(), lambda a: abs(a).max()),
    "rows": (GroupL1, lambda a: np.linalg.norm(a, axis=1).sum(), lambda a: np.linalg.norm(a, axis=1).max()),
    "nuclear": (Nuclear, lambda a: np.linalg.norm(a, "nuc"), lambda a: np.linalg.norm(a, 2)),
}


def draw(seed, shape, dtype):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape))
    return (real + 1j * imaginary if np.dtype(dtype).kind == "c" else real).astype(dtype)


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
@pytest.mark.parametrize("name", NORMS)
def test_what_the_proximal_map_removes_is_a_subgradient(name, dtype):
    (kind, norm, dual), x, tol = NORMS[name], draw(0, (5, 3), dtype), 100 * np.finfo(dtype).eps
    z, value = jax.jit(lambda h, x: (h.prox(x, 0.5), h.value(x)))(kind(3.0), x)
    subgradient = np.asarray(x - z) / 1.5
    assert z.dtype == dtype and dual(subgradient) <= 1 + tol
    np.testing.assert_allclose([np.vdot(subgradient, z).real, value], [norm(np.asarray(z)), 3 * norm(x)], rtol=tol)


@pytest.mark.parametrize("name", NORMS)
@pytest.mark.slow_for("l1", "rows")
@pytest.mark.parametrize("shape", [(5, 3), (3, 5)])
def test_derivatives_also_at_zeros_and_repeated_values(name, shape):
    prox = jax.jit(lambda x, weight: NORMS[name][0](weight).prox(x, 1.0))
    derivative = jax.jit(lambda x, v: jax.jvp(prox, (x, 1.5), (v, 1.0))[1])
    v, h = draw(1, shape, complex), 1e-6
    for x in (draw(0, shape, complex), 0 * v, np.eye(*shape, dtype=complex) * np.array([2, 2, 0, 0, 0])[: shape[1]]):
        expected = (prox(x + h * v, 1.5 + h) - prox(x - h * v, 1.5 - h)) / (2 * h)
        np.testing.assert_allclose(derivative(x, v), expected, atol=1e-8)


def test_weights_for_each_piece_and_trees_of_arrays():
    x = np.array([[3.0, 0], [4, 1]])
    assert L1([1, 10]).value({"a": x, "b": x}) == 34
    assert GroupL1([1, 10], axis=0).value(x) == 15
    np.testing.assert_allclose(Nuclear([0, 9]).prox(np.stack([x, x]), 1.0), [x, 0 * x], atol=1e-14)


def test_bad_input():
    with pytest.raises(ValueError, match="weight must lie in"):
        L1(-1)
    with pytest.raises(ValueError, match=r"weight must broadcast to the shape \(3,\), got \(2,\)"):
        L1([1, 2]).value(jnp.ones(3))
    with pytest.raises(ValueError, match="Nuclear needs a matrix"):
        Nuclear(1).value(jnp.ones(3))
