"""The optimizers' retraction, in the forms for a CPU and for an accelerator."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from riemax._linalg.newton_schulz import _polar, polar_after_step
from tests.optim.support import defect, normal, polar


def point_and_step(shape, rank, dtype):
    """The step is tangent, and has the spectral norm 1."""
    x = polar(normal(0, shape, np.result_type(dtype, float)))
    v = normal(1, (shape[0], rank), x.dtype) @ normal(2, (rank, shape[1]), x.dtype)
    v -= x @ (x.conj().T @ v + v.conj().T @ x) / 2
    return x.astype(dtype), (v / np.linalg.norm(v, 2)).astype(dtype)


@pytest.mark.delicate
@pytest.mark.parametrize("as_needed", [True, False])
@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64"])
@pytest.mark.parametrize(("shape", "rank"), [((3, 3), 3), ((40, 16), 1), ((100, 64), 64)], ids=str)
@pytest.mark.gpu
def test_steps_of_every_length(shape, rank, dtype, as_needed):
    x, v = point_and_step(shape, rank, dtype)
    lengths, eps = np.r_[0, np.geomspace(1e-6, 1.5, 20), np.geomspace(2, 1e30, 40)], np.finfo(dtype).eps
    steps = (lengths[:, None, None] * v).astype(dtype)
    ys = np.asarray(jax.jit(jax.vmap(functools.partial(_polar, x, as_needed=as_needed)))(steps))
    assert defect(ys) < 30 * eps
    np.testing.assert_allclose(ys[:21], polar(x + steps[:21].astype(complex)), atol=10 * eps)
    for y in ys[21:40]:  # These are shortened, and keep their direction.
        share = np.linalg.norm(x.conj().T @ y + y.conj().T @ x - 2 * np.eye(shape[1]), 2)
        assert share > 1 and np.vdot(v, y - x).real > 0


@pytest.mark.parametrize("length", [0, 0.1, 2, 50])
def test_derivatives_match_differences(length):
    x, v = point_and_step((7, 3), 3, "float64")
    along = jax.jit(lambda t: jnp.vdot(normal(3, x.shape), polar_after_step(x, t * v)))
    difference = (along(length + 1e-6) - along(length - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.grad(along)(float(length)), difference, atol=1e-7)
