"""A pose graph's cost as a sparse quadratic form: its start and its certificate, on the host.

Stack the translations as the first n rows of Y, and the transposed rotations below them. The cost
is then `tr(Y'QY)`. It does not change with a common shift, so the first translation is held at 0.
Rosen, Carlone, Bandeira and Leonard, SE-Sync (2019).
"""

from typing import Any, NamedTuple

import numpy as np
import scipy

from riemax._linalg.direct.factor import invert_definite
from riemax._linalg.direct.ordering import find_ordering
from riemax._linalg.direct.pencil import Pencil
from riemax.applications._duality import block_diagonal


class Graph(NamedTuple):
    edges: Any
    rotations: Any
    translations: Any
    rotation_weights: Any
    translation_weights: Any


def is_connected(graph: Graph, n: int) -> bool:
    """By edges that fix both the rotation and the translation."""
    if not np.all((graph.edges >= 0) & (graph.edges < n)):
        return False

    def connects(weights: np.ndarray) -> bool:
        i, j = graph.edges[weights > 0].T
        adjacency = scipy.sparse.coo_array((np.ones(len(i)), (i, j)), (n, n))
        return scipy.sparse.csgraph.connected_components(adjacency, False, return_labels=False) == 1

    return connects(graph.rotation_weights) and connects(graph.translation_weights)


class _Errors(NamedTuple):
    """The weighted errors of all edges are these matrices' products with parts of Y."""

    turns: Any  # Of the rotations.
    shifts: Any  # Of the translations, all but the first.
    arms: Any  # Of the rotations. It adds to the product with `shifts`.

    @classmethod
    def of(cls, graph: Graph, n: int) -> "_Errors":
        count, d = graph.translations.shape
        rows, ones = np.arange(count), np.ones(count)
        at = lambda nodes: scipy.sparse.csr_array((ones, (rows, nodes)), (count, n))
        tails, heads = map(at, graph.edges.T)
        for_rotations = lambda ends: scipy.sparse.kron(ends, scipy.sparse.eye_array(d), "csr")
        roots = lambda weights: scipy.sparse.diags_array(np.sqrt(weights, dtype=float))

        turned = block_diagonal(graph.rotations.swapaxes(1, 2)) @ for_rotations(tails)
        turns = roots(np.repeat(graph.rotation_weights, d)) @ (for_rotations(heads) - turned)
        weights = roots(graph.translation_weights)
        arms = -weights @ block_diagonal(graph.translations[:, None]) @ for_rotations(tails)
        return cls(turns.tocsr(), (weights @ (heads - tails)).tocsr()[:, 1:], arms.tocsr())

    def best_translations(self, frames: np.ndarray) -> np.ndarray:
        """For these rotations, stacked as in Y."""
        return _least_squares(self.shifts, -(self.arms @ frames))


def _least_squares(matrix: Any, b: np.ndarray) -> np.ndarray:
    """By the normal equations, with a step of refinement. NaN if they have no factor."""
    normal = (matrix.T @ matrix).tocsr()
    factor = invert_definite(normal, find_ordering(normal))
    if factor is None:
        return np.full((matrix.shape[1], b.shape[1]), np.nan)
    x = factor.solve(matrix.T @ b)
    return x + factor.solve(matrix.T @ (b - matrix @ x))


def require_room(graph: Graph, n: int) -> None:
    _pencil(_Errors.of(graph, n), n).ordering.require_room("this graph", "split it into parts")


def chordal_start(graph: Graph, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Fit general matrices to the measured rotations, round them, and fit the translations.

    Carlone, Tron, Daniilidis and Dellaert, Initialization techniques for 3D SLAM (2015).
    """
    d = graph.translations.shape[1]
    nothing = np.full((n, d, d), np.nan), np.full((n, d), np.nan)
    if not is_connected(graph, n):
        return nothing
    errors = _Errors.of(graph, n)
    others = _least_squares(errors.turns[:, d:], -errors.turns[:, :d].toarray())
    if not np.isfinite(others).all():
        return nothing
    u, _, vt = np.linalg.svd(np.vstack([np.eye(d), others]).reshape(n, d, d))
    u[:, :, -1] *= np.linalg.det(u @ vt)[:, None]
    frames = u @ vt
    translations = errors.best_translations(frames.reshape(-1, d))
    return frames.swapaxes(1, 2), np.vstack([np.zeros(d), translations])


class Bound(NamedTuple):
    value: Any  # Below the cost of all poses.
    rounding: Any  # The part of a gap that no solve can close.


def dual_bound(graph: Graph, frames: np.ndarray, accuracy: Any) -> Bound:
    """By weak duality, from the multipliers of the constraints at these r-by-d frames.

    Let L be symmetric and block-diagonal, and let `Q - L - s` be positive semidefinite, where L and
    s act on the rotations alone. Then every Y has `tr(Y'QY) >= tr(L) + s n d`.
    """
    n, rank, d = frames.shape
    if not (is_connected(graph, n) and np.isfinite(frames).all() and np.isfinite(accuracy)):
        return Bound(-np.inf, 0)
    errors = _Errors.of(graph, n)
    u, _, vt = np.linalg.svd(frames.astype(float), full_matrices=False)
    y = (u @ vt).swapaxes(1, 2).reshape(-1, rank)
    translations = errors.best_translations(y)
    shift_errors = errors.shifts @ translations + errors.arms @ y
    gradient = errors.turns.T @ (errors.turns @ y) + errors.arms.T @ shift_errors
    blocks = gradient.reshape(n, d, rank) @ y.reshape(n, d, rank).swapaxes(1, 2)
    multipliers = block_diagonal((blocks + blocks.swapaxes(1, 2)) / 2)

    pencil = _pencil(errors, n, multipliers)
    if pencil.ordering.order is None:
        return Bound(-np.inf, 0)
    rounding = 4 * pencil.margin(0) @ np.sum(np.vstack([translations, y]) ** 2, axis=1)
    step = (float(accuracy) + rounding) / (n * d)
    found = pencil.below_spectrum(-step, step)
    bound = 0 if found is None else multipliers.trace() + n * d * found.shift
    return Bound(max(bound, 0), rounding)  # The cost is a sum of squares.


def _pencil(errors: _Errors, n: int, multipliers: Any = None) -> Pencil:
    """`Q - L`, with the identity on the rotations for M."""
    turns, shifts, arms = errors
    rotational = turns.T @ turns + arms.T @ arms
    if multipliers is not None:
        rotational = rotational - multipliers
    coupling = shifts.T @ arms
    q = scipy.sparse.block_array(
        [[shifts.T @ shifts, coupling], [coupling.T, rotational]], format="csr"
    )
    on_rotations = (np.arange(q.shape[0]) >= n - 1).astype(float)
    return Pencil(q, scipy.sparse.diags_array(on_rotations).tocsr())
