"""Choosing between the C++ kernel and plain JAX."""

import contextlib

import jax
import numpy as np
import pytest

from riemax._native.library import kernels


@contextlib.contextmanager
def running_on(path):
    """`path` is "plain", "kernel" or an instruction set. Skips the test if that is not to be had."""
    if path != "plain" and jax.default_backend() != "cpu":
        pytest.skip("the kernel is for a CPU")
    if path != "plain" and not kernels().instruction_set:
        pytest.skip(kernels().reason)
    with pytest.MonkeyPatch.context() as patch:
        if path != "kernel":
            patch.setenv("RIEMAX_NATIVE", "0" if path == "plain" else path)
        if path not in ("plain", "kernel", kernels().instruction_set):
            pytest.skip(f"this processor has no {path}")
        jax.clear_caches()
        try:
            yield
        finally:
            jax.clear_caches()


def assert_identical(first, second):
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(a, b)
