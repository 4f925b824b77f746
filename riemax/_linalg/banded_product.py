"""Half a Krylov step with a symmetric matrix of a few diagonals, in one pass over memory."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._linalg.sparse import Layout, MirroredDiagonals
from riemax._native.call import Kernel


def is_banded(a: Layout) -> bool:
    """Whether `banded_step` takes it."""
    if not isinstance(a, MirroredDiagonals):
        return False
    return max(a.offsets) >= 0 and a.values[0].dtype in (jnp.float32, jnp.float64)


def banded_step(
    a: Any, unit: Array, alpha: Any, v: Array, beta: Any, u: Array
) -> tuple[Array, Array]:
    """`w = alpha (A v / unit) + beta u`, and `v'w`. The matrix and the vectors have one type."""
    upper = {offset: values for offset, values in zip(a.offsets, a.values) if offset >= 0}
    like = jax.ShapeDtypeStruct(v.shape, v.dtype), jax.ShapeDtypeStruct((), v.dtype)
    options = (("offsets", tuple(upper)),)
    kernel = Kernel("riemax_multiply_banded", _by_xla, like, options, most_axes=0)
    numbers = jnp.array([unit, alpha, beta], v.dtype)
    w, dot = kernel(numbers, v, u, *upper.values())
    return w, dot


def _by_xla(
    numbers: Array, v: Array, u: Array, *upper: Array, offsets: tuple[int, ...]
) -> list[Array]:
    unit, alpha, beta = numbers
    diagonals = {sign * k: values for sign in (-1, 1) for k, values in zip(offsets, upper)}
    a = MirroredDiagonals(tuple(diagonals.values()), tuple(diagonals), len(v))
    w = alpha * (a(v) / unit) + beta * u
    return [w, tree.dot(v, w)]
