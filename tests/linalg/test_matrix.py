"""Helpers for dense matrices."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from riemax._linalg.matrix import invert_lower


@pytest.mark.parametrize(("n", "dtype"), [(31, "float64"), (32, "float32"), (64, "complex128"), (147, "float64")])
def test_a_triangular_inverse_is_the_same_whole_or_in_slabs(n, dtype):
    noise = np.random.default_rng(n).normal(size=(2, 2, n, n)) / n
    lower = np.tril(noise[0] + (1j if "complex" in dtype else 1) * noise[1] + np.eye(n)).astype(dtype)
    found = jax.jit(jax.vmap(invert_lower))(lower)
    assert found.dtype == dtype
    assert_allclose(found, np.linalg.inv(lower), atol=20 * np.finfo(dtype).eps, rtol=0)
