"""An order of elimination that keeps a factor sparse, and what the factor will cost."""

import contextlib
import functools
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy

from riemax._linalg.direct.fill import column_counts
from riemax._linalg.direct.recent import Recent

# SuperLU holds L and U, with room to grow, and copies both to show the pivots.
_BYTES_PER_ENTRY = 56
_MOST_ENTRIES = 2**30  # It counts them in 32 bits.
# In the time that a sparse product spends on one entry, SuperLU does this many multiply-adds. It
# also spends such a time on each entry and on each row of the factor, this many times over.
_OPERATIONS, _PER_ENTRY, _PER_ROW = 2, 40, 300
_QUICK_TO_ORDER = 2**22  # Entries of a factor.


class TooLarge(MemoryError, ValueError):
    """A factor would not fit in memory."""


class Ordering(NamedTuple):
    """Of the rows and columns of a symmetric matrix.

    Attributes:
        order: `None` if the factor would not fit in memory.
        entries: Of the factor L. Without an order, it may be an estimate.
        work: The time of one factorisation, counted in entries of a sparse product.
    """

    order: np.ndarray | None
    entries: float
    work: float = np.inf

    @property
    def nbytes(self) -> int:
        return 0 if self.order is None else self.order.nbytes

    @property
    def factor_bytes(self) -> float:
        return _BYTES_PER_ENTRY * self.entries

    def require_room(self, name: str, cure: str) -> None:
        if self.order is None:
            raise TooLarge(
                f"the sparse factor of {name} would take about {self.factor_bytes / 1e9:,.1f} GB, "
                f"which does not fit in half of the {memory() / 1e9:,.1f} GB of memory; {cure}"
            )


@functools.cache
def memory() -> int:
    """The bytes of the machine, or of its container or process if those are limited."""
    limits = []
    with contextlib.suppress(AttributeError, ImportError, ValueError):
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for file in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", file).read_text()))
    return min((limit for limit in limits if limit > 0), default=2**33)


_orderings = Recent(2**26)


def find_ordering(matrix: Any) -> Ordering:
    """For the stored entries of a CSR matrix, its transpose and the diagonal."""
    room = min(memory() / 2 / _BYTES_PER_ENTRY, _MOST_ENTRIES)
    return _orderings.get(room, (matrix.indptr, matrix.indices), lambda: _analyze(matrix, room))


def _analyze(matrix: Any, room: float) -> Ordering:
    n = matrix.shape[0]
    indices = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    graph = scipy.sparse.csr_array((np.ones(matrix.nnz, bool), *indices), (n, n))
    graph = graph + graph.T
    if n * (n + 1) / 2 > room and (entries := _forecast(graph, room)) > room:
        return Ordering(None, entries)
    ordering = _order(graph)
    return ordering if ordering.entries <= room else Ordering(None, ordering.entries)


def _forecast(graph: Any, room: float) -> float:
    """The entries of the factor if they plainly exceed the room, and otherwise 0.

    To order a graph with a huge factor takes hours. So this orders ever larger connected parts of
    it, and extrapolates once they are no longer quick to order.
    """
    n = graph.shape[0]
    by_distance = scipy.sparse.csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)[::-1]
    if column_counts(graph[by_distance[::-1]][:, by_distance[::-1]]).sum() <= room:
        return 0

    size, last_size, last = int(_QUICK_TO_ORDER**0.5), 1, np.inf
    while 2 * size <= n:
        part = by_distance[:size]
        entries = _order(graph[part][:, part]).entries
        exponent = np.log(max(entries / last, 1)) / np.log(size / last_size)
        whole = entries * (n / size) ** max(exponent, 1)
        if exponent > 2:  # A dense core has begun to form, and its width grows linearly.
            widening = (entries**0.5 - last**0.5) / (size - last_size)
            whole = (entries**0.5 + widening * (n - size)) ** 2
        is_slow = entries > (_QUICK_TO_ORDER / 4 if exponent > 2 else _QUICK_TO_ORDER)
        if is_slow and whole > room:
            return whole
        size, last_size, last = int(size * (1.25 if exponent > 2 else 2)), size, entries
    return 0


def _order(graph: Any) -> Ordering:
    """By minimum degree. Dense rows would slow that down, so they go last, as in AMD."""
    n = graph.shape[0]
    is_dense = np.diff(graph.indptr) > 10 * n**0.5
    sparse = np.flatnonzero(~is_dense)
    if len(sparse):
        sparse = sparse[_minimum_degree(graph[sparse][:, sparse] if is_dense.any() else graph)]
    order = np.r_[sparse, np.flatnonzero(is_dense)]

    counts = column_counts(graph[order][:, order])
    work = counts @ counts / _OPERATIONS + _PER_ENTRY * counts.sum() + _PER_ROW * n
    return Ordering(order, counts.sum(), work)


def _minimum_degree(graph: Any) -> np.ndarray:
    """SciPy orders only as part of a factorisation. An incomplete one that drops all is quick."""
    n = graph.shape[0]
    dominant = scipy.sparse.csc_array(graph.T + n**2 * scipy.sparse.eye_array(n))
    options = {"SymmetricMode": True}
    dropped = scipy.sparse.linalg.spilu(
        dominant, 1, 1, "basic", "MMD_AT_PLUS_A", 0, options=options
    )
    return np.argsort(dropped.perm_c)
