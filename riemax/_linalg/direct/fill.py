"""The number of entries in each column of a Cholesky factor, from the matrix's pattern alone.

Gilbert, Ng and Peyton, An efficient algorithm to compute row and column counts for sparse Cholesky
factorization (1994). Row i of the factor covers the paths of the elimination tree that lead from
the entries in row i of the matrix up to i. The time grows with the matrix, not with the factor.
"""

from typing import Any

import numpy as np
import scipy


def column_counts(pattern: Any) -> np.ndarray:
    """For a symmetric pattern, eliminated in its own order. They come in no particular order."""
    n = pattern.shape[0]
    lower = scipy.sparse.tril(pattern, -1, "coo")
    parent = _elimination_tree(lower.row, lower.col, n)

    # In postorder a subtree is a range, which ends at its root. Node n is the root of all roots.
    tree = scipy.sparse.csr_array((np.ones(n), (parent, np.arange(n))), (n + 1, n + 1))
    postorder = scipy.sparse.csgraph.depth_first_order(tree, n, return_predecessors=False)[:0:-1]
    place = np.full(n + 1, n)
    place[postorder] = np.arange(n)
    parent = place[parent[postorder]]

    # Each path counts from its entry up to where it meets the next one, or to the end of the row.
    nodes = np.arange(n)
    rows, columns = np.r_[place[lower.row], nodes], np.r_[place[lower.col], nodes]
    rows, columns = np.divmod(np.sort(rows.astype(np.int64) * n + columns), n)
    in_one_row = rows[:-1] == rows[1:]
    meetings = _range_maxima(parent, columns[:-1][in_one_row], columns[1:][in_one_row])
    tally = lambda nodes: np.bincount(nodes, minlength=n + 1)
    counts = (tally(columns) - tally(meetings) - tally(parent)).tolist()
    for node, above in enumerate(parent.tolist()):
        counts[above] += counts[node]
    return np.array(counts[:n], float)


def _elimination_tree(rows: np.ndarray, columns: np.ndarray, n: int) -> np.ndarray:
    """The parent of each node, or n. Of all edges, only the first to join two subtrees matter."""
    by_time = scipy.sparse.csr_array((rows.astype(float), (rows, columns)), (n, n))
    joins = scipy.sparse.csgraph.minimum_spanning_tree(by_time).tocoo()
    later, earlier = np.maximum(joins.row, joins.col), np.minimum(joins.row, joins.col)
    order = np.argsort(later)

    parent, ancestor = [n] * n, list(range(n))
    for row, node in zip(later[order].tolist(), earlier[order].tolist()):
        while (above := ancestor[node]) != node:
            ancestor[node], node = row, above
        parent[node] = ancestor[node] = row
    return np.array(parent)


def _range_maxima(values: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The largest of each `values[start:end]`: that of two ranges whose length is a power of 2."""
    maxima, powers = np.zeros_like(starts), np.frexp(ends - starts)[1] - 1
    for power in range(powers.max(initial=-1) + 1):
        width, chosen = 2**power, powers == power
        maxima[chosen] = np.maximum(values[starts[chosen]], values[ends[chosen] - width])
        values = np.maximum(values[:-width], values[width:])
    return maxima
