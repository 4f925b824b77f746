"""Sparse matrices laid out so that XLA multiplies by them with slices and gathers alone."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemax._core.pytree import Pytree, static

_MOST_DIAGONALS = 32  # Each one is unrolled in the program.
_LEAST_DIAGONAL_FILL = 0.4  # A diagonal needs no index, so it pays even when half of it is zeros.
_CHAIN = 8  # Gathers fused into one pass over the result.
_OVERFLOW_COST = 5  # A scattered entry costs about as much as this many gathered ones.

# The values, rows and columns of a layout that is on the host. Zeros may stand anywhere.
Entries = tuple[Any, ...]


def _like(values: Array, v: Array) -> Array:
    """One value per row, shaped to multiply the rows of v."""
    return values.reshape(values.shape + (1,) * (v.ndim - 1)).astype(v.dtype)


def _rows(v: Array, index: Array) -> Array:
    return v.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _disc_terms(values: Array, on_diagonal: Any) -> Array:
    """Summed over a row, these give the left end of its Gershgorin disc."""
    return jnp.where(on_diagonal, values, -abs(values))


class Diagonals(Pytree):
    """`values[k][i]` is the entry in row i and column `i + offsets[k]`."""

    values: tuple[Array, ...]
    offsets: tuple[int, ...] = static()
    rows: int = static()

    def __call__(self, v: Array) -> Array:
        terms = (self._term(a, offset, v) for a, offset in zip(self.values, self.offsets))
        return functools.reduce(operator.add, terms)

    def _term(self, values: Array, offset: int, v: Array) -> Array:
        return _like(values, v) * self._shifted(v, offset)

    def _shifted(self, v: Array, offset: int) -> Array:
        edges = [(-offset, self.rows + offset - len(v), 0)] + [(0, 0, 0)] * (v.ndim - 1)
        return lax.pad(v, jnp.zeros((), v.dtype), edges)

    def discs(self) -> Array:
        return functools.reduce(
            operator.add, (_disc_terms(a, k == 0) for a, k in zip(self.values, self.offsets))
        )

    def entries(self) -> Entries:
        row = np.tile(np.arange(self.rows), len(self.offsets))
        return np.concatenate(self.values), row, row + np.repeat(self.offsets, self.rows)


class MirroredDiagonals(Diagonals):
    """Those of a symmetric matrix. A product reads each upper one in place of its mirror too."""

    def _term(self, values: Array, offset: int, v: Array) -> Array:
        if offset >= 0 or -offset not in self.offsets:
            return super()._term(values, offset, v)
        mirror = self.values[self.offsets.index(-offset)]
        return self._shifted(_like(mirror, v) * v, offset)


class Coordinates(Pytree):
    """A list of entries.

    It is the slowest layout, and the only one that can be built from traced arrays.
    """

    values: Array
    row: Array
    column: Array
    rows: int = static()

    def __call__(self, v: Array) -> Array:
        return jax.ops.segment_sum(_like(self.values, v) * v[self.column], self.row, self.rows)

    def discs(self) -> Array:
        return jax.ops.segment_sum(
            _disc_terms(self.values, self.row == self.column), self.row, self.rows
        )

    def entries(self) -> Entries:
        return self.values, self.row, self.column


class PaddedRows(Pytree):
    """The first entries of each row, in `(chains, links, rows)` arrays, and the rest."""

    values: Array
    column: Array
    overflow: Coordinates | None
    rows: int = static()

    def __call__(self, v: Array) -> Array:
        def add_chain(total: Array, chain: tuple[Array, Array]) -> tuple[Array, None]:
            # XLA fuses an unrolled sum of gathers; one gather followed by a reduction is many times
            # slower.
            return sum((_like(a, v) * _rows(v, j) for a, j in zip(*chain)), total), None

        total = (
            jnp.zeros((self.rows, *v.shape[1:]), v.dtype)
            if self.overflow is None
            else self.overflow(v)
        )
        return lax.scan(add_chain, total, (self.values, self.column))[0]

    def discs(self) -> Array:
        padded = _disc_terms(self.values, self.column == jnp.arange(self.rows)).sum((0, 1))
        return padded if self.overflow is None else padded + self.overflow.discs()

    def entries(self) -> Entries:
        row = np.broadcast_to(np.arange(self.rows), self.column.shape)
        padded = self.values.ravel(), row.ravel(), self.column.ravel()
        if self.overflow is None:
            return padded
        parts: Any = zip(padded, self.overflow.entries())
        return tuple(map(np.concatenate, parts))


Layout = Diagonals | Coordinates | PaddedRows


def lay_out(csr: Any) -> Layout:
    """The fastest layout for a SciPy CSR matrix without duplicate entries."""
    rows, columns = csr.shape
    lengths = np.diff(csr.indptr)
    row = np.repeat(np.arange(rows, dtype=csr.indices.dtype), lengths)
    offsets = (
        np.flatnonzero(np.bincount(csr.indices - row + rows, minlength=1)) - rows
        if csr.nnz
        else np.zeros(1, int)
    )
    if not csr.nnz or len(offsets) <= min(_MOST_DIAGONALS, csr.nnz / (_LEAST_DIAGONAL_FILL * rows)):
        bands = np.zeros((len(offsets), rows), csr.dtype)
        bands[np.searchsorted(offsets, csr.indices - row), row] = csr.data
        return Diagonals(tuple(map(jnp.asarray, bands)), tuple(offsets.tolist()), rows)

    # One more padded column costs `rows`, and spares the overflow of every row that reaches it.
    longer_than = rows - np.cumsum(np.bincount(lengths))
    width = max(1, int(np.argmax(_OVERFLOW_COST * longer_than < rows)))
    chains = -(-width // _CHAIN)
    links = -(-width // chains)
    place = np.arange(csr.nnz) - csr.indptr[row]
    fits = place < chains * links
    values = np.zeros((chains * links, rows), csr.dtype)
    column = np.tile(np.minimum(np.arange(rows, dtype=np.int32), columns - 1), (chains * links, 1))
    values[place[fits], row[fits]], column[place[fits], row[fits]] = (
        csr.data[fits],
        csr.indices[fits],
    )
    rest = (csr.data[~fits], row[~fits].astype(np.int32), csr.indices[~fits].astype(np.int32))
    overflow = (
        None
        if fits.all()
        else Coordinates(jnp.asarray(rest[0]), jnp.asarray(rest[1]), jnp.asarray(rest[2]), rows)
    )
    shape = (chains, links, rows)
    return PaddedRows(
        jnp.asarray(values.reshape(shape)), jnp.asarray(column.reshape(shape)), overflow, rows
    )
