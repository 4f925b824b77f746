"""Householder's reduction of symmetric matrices to tridiagonal form, `A = Q T Q'`.

The matrices have entries of size at most about 1, and the axes of their batch first. Vectors have
those axes last. Golub and Van Loan, Matrix Computations, section 8.3.1.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.tree import Tree
from riemax._linalg import lapack

# A stage is one loop, over this share of the rows that are left. Shorter stages waste less work on
# rows that are done, but each has to be compiled.
_SHARE_PER_STAGE = 1 / 3


class Reduction(NamedTuple):
    """T, and the product with Q, or with its transpose."""

    diag: Array
    off: Array  # `off[i]` couples rows i - 1 and i, and `off[0]` is 0.
    times_q: Callable[[Array, bool], Array]


def reduce_by_lapack(a: Array) -> Reduction:
    """On a GPU, that would be a loop over the batch on the host."""
    by_columns, diag, off, weights = lapack.tridiagonal(a.mT)  # As LAPACK stores a matrix.
    packed = by_columns.mT
    diag, off, weights = (jnp.moveaxis(v, -1, 0) for v in (diag, off, weights))

    def vector(k: Array) -> Array:
        stored = _entry(packed, k, axis=-2)
        row = lax.broadcasted_iota("int32", stored.shape, stored.ndim - 1)
        return jnp.where(row > k + 1, stored, row == k + 1)

    def times_q(x: Array, transposed: bool) -> Array:
        product = _reflect(vector, weights, -1, jnp.moveaxis(x, 0, -1), transposed)
        return jnp.moveaxis(product, -1, 0)

    return Reduction(diag, _after_zeros(off, 1), times_q)


def reduce_in_lanes(a: Array) -> Reduction:
    """All matrices at once, by operations that are elementwise along the batch."""
    a = jnp.moveaxis(a, (-2, -1), (0, 1))
    n, stages = len(a), []
    state = a, jnp.zeros_like(a[0]), jnp.zeros_like(a[0])
    while m := len(state[0]):
        # Every entry of T comes out of a loop of several steps. Otherwise XLA would compute it
        # again for each reader, and round it differently.
        steps = max(int(m * _SHARE_PER_STAGE), 2) if m > 3 else m
        (a, v, w), found = lax.scan(_eliminate, state, jnp.arange(steps, dtype="int32"))
        stages.append((*found[:-1], _after_zeros(found[-1], n - m, axis=1)))
        state = a[steps:, steps:], v[steps:], w[steps:]

    diag, off, weights, vectors = map(jnp.concatenate, zip(*stages))
    times_q = functools.partial(_reflect, functools.partial(_entry, vectors), weights[:-1], 0)
    return Reduction(diag, _after_zeros(off[:-1], 1), times_q)


def _eliminate(state: Tree, k: Array) -> tuple[Tree, Tree]:
    """Find the reflection that clears column k below the subdiagonal.

    It is applied at the start of the next step, so that one pass over the matrix can serve both.
    """
    a, v, w = state
    a -= v[:, None] * w + w[:, None] * v
    column = _entry(a, k)
    row = lax.broadcasted_iota("int32", column.shape, 0)
    head, tail = _entry(column, k + 1), jnp.where(row > k + 1, column, 0)

    square = jnp.sum(tail * tail, 0)
    # Below this, underflow would spoil the sum.
    is_clear = square <= float(jnp.finfo(a.dtype).tiny) / tree.eps(a) ** 2
    off = jnp.where(is_clear, head, -jnp.copysign(jnp.sqrt(head * head + square), head))
    weight, scale = (jnp.where(is_clear, 0, v) for v in ((off - head) / off, 1 / (head - off)))
    v = jnp.where(row == k + 1, 1, scale * tail)

    p = weight * (_entry(a, k + 1) + scale * jnp.sum(a * tail[:, None], 0))
    w = p - weight / 2 * jnp.sum(p * v, 0) * v
    return (a, v, w), (_entry(column, k), off, weight, v)


def _reflect(
    vector: Callable[[Array], Array], weights: Array, axis: int, x: Array, transposed: bool
) -> Array:
    """Q is the product of the reflections `I - weights[k] vector(k) vector(k)'`."""

    def reflect(x: Array, k: Array) -> tuple[Array, None]:
        v = vector(k)
        return x - jnp.expand_dims(_entry(weights, k) * jnp.sum(v * x, axis), axis) * v, None

    steps = jnp.arange(len(weights), dtype="int32")
    return lax.scan(reflect, x, steps, reverse=not transposed)[0] if len(weights) else x


def _entry(a: Array, i: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(a, i, axis % a.ndim, False, allow_negative_indices=False)


def _after_zeros(a: Array, count: int, axis: int = 0) -> Array:
    return jnp.pad(a, [(count if i == axis else 0, 0) for i in range(a.ndim)])
