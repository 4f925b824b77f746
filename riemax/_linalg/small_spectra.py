"""Singular values and eigenvalues of a small real matrix, by a kernel where that is faster.

LAPACK takes a batch one matrix at a time, and leaves the vector units idle.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from riemax._linalg import lapack
from riemax._linalg.matrix import sym
from riemax._linalg.svd import Factors
from riemax._native.call import Kernel

# In rows times the square of the columns. Up to the first, the kernel is faster even for a single
# matrix. Up to the second, it is for a batch that fills half its lanes.
_TINY, _SMALL, _HALF_OF_LANES = 2**10, 2**16, 4


def _suits_kernel(a: Array) -> bool:
    rows, columns = a.shape
    is_real = a.dtype in (jnp.float32, jnp.float64)
    return is_real and rows >= columns > 0 and rows * columns**2 <= _SMALL


def small_svd(a: Array, otherwise: Callable[[Array], Factors]) -> Factors:
    """Or `otherwise(a)`, which also gives the derivatives. U may have zeros for a value of 0."""
    if not _suits_kernel(a):
        return otherwise(a)
    left, values, right = _decompose(a, otherwise, results=3)
    return left.T, values, right


def left_singular_pairs(a: Array, otherwise: Callable[[Array], Factors]) -> tuple[Array, Array]:
    """The same without V, so that the kernel need not accumulate its rotations."""
    if not _suits_kernel(a):
        return otherwise(a)[:2]
    left, values = _decompose(a, otherwise, results=2)
    return left.T, values


def _decompose(a: Array, otherwise: Callable[[Array], Factors], results: int) -> list[Array]:
    rows, columns = a.shape
    shapes = (columns, rows), (columns,), (columns, columns)
    like = tuple(jax.ShapeDtypeStruct(shape, a.dtype) for shape in shapes[:results])
    least_batch = 1 if rows * columns**2 <= _TINY else _HALF_OF_LANES
    return Kernel("riemax_decompose", _twin(otherwise), like, least_batch=least_batch)(a.T)


@functools.cache
def _twin(otherwise: Callable[[Array], Factors]) -> Callable[[Array], Factors]:
    """The kernel takes and gives each column as a row."""

    def of_transpose(transposed: Array) -> Factors:
        left, values, right = otherwise(transposed.T)
        return left.T, values, right

    return of_transpose


def small_eigh(a: Array) -> tuple[Array, Array]:
    """`jnp.linalg.eigh`. A solve that calls no LAPACK can run on all of `rx.batched`'s threads."""
    if not _suits_kernel(a):
        return lapack.eigh(a)
    like = jax.ShapeDtypeStruct(a.shape, a.dtype), jax.ShapeDtypeStruct(a.shape[:1], a.dtype)
    vectors, values = Kernel("riemax_diagonalize", _falling_eigenpairs, like)(-sym(a))
    return -values, vectors.T


def _falling_eigenpairs(a: Array) -> tuple[Array, Array]:
    values, vectors = lapack.eigh(-a, symmetrize_input=False)
    return vectors.T, -values
