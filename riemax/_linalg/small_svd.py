"""The singular value decomposition of a small real matrix, by a kernel where that is faster.

LAPACK takes a batch one matrix at a time, and leaves the vector units idle.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from riemax._linalg.svd import Factors
from riemax._native.call import Kernel

# In rows times the square of the columns. Up to the first, the kernel is faster even for a single
# matrix. Up to the second, it is for a batch that fills half its lanes.
_TINY, _SMALL, _HALF_OF_LANES = 2**10, 2**16, 4


def small_svd(a: Array, otherwise: Callable[[Array], Factors]) -> Factors:
    """Or `otherwise(a)`, which also gives the derivatives. U may have zeros for a value of 0."""
    rows, columns = a.shape
    fits = a.dtype in (jnp.float32, jnp.float64) and rows >= columns > 0
    return _by_kernel(a, otherwise) if fits and rows * columns**2 <= _SMALL else otherwise(a)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _by_kernel(a: Array, otherwise: Callable[[Array], Factors]) -> Factors:
    rows, columns = a.shape
    shapes = (columns, rows), (columns,), (columns, columns)
    like = tuple(jax.ShapeDtypeStruct(shape, a.dtype) for shape in shapes)
    least_batch = 1 if rows * columns**2 <= _TINY else _HALF_OF_LANES
    kernel = Kernel("riemax_decompose", _twin(otherwise), like, least_batch=least_batch)
    left, values, right = kernel(a.T)
    return left.T, values, right


@_by_kernel.defjvp
def _by_kernel_jvp(otherwise: Callable[[Array], Factors], primals: Any, tangents: Any) -> Any:
    return jax.jvp(otherwise, primals, tangents)


@functools.cache
def _twin(otherwise: Callable[[Array], Factors]) -> Callable[[Array], Factors]:
    """The kernel takes and gives each column as a row."""

    def of_transpose(transposed: Array) -> Factors:
        left, values, right = otherwise(transposed.T)
        return left.T, values, right

    return of_transpose
