"""The block Lanczos process on the host, in the inner product of M, fully reorthogonalised."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

EPS = float(np.finfo(float).eps)


class Ritz(NamedTuple):
    """A Krylov space of K, and the eigenpairs of K within it, in increasing order."""

    values: np.ndarray
    coordinates: np.ndarray  # Of the vectors, as columns.
    basis: np.ndarray
    image: np.ndarray  # Of the basis.


def lanczos(
    apply: Callable[[np.ndarray], np.ndarray],
    m: Any,
    block: np.ndarray,
    steps: int,
    known: np.ndarray | None = None,
) -> Ritz:
    """For the map K and the columns of `block`. The space leaves out the orthonormal `known`."""
    n, width = block.shape
    known = np.empty((n, 0)) if known is None else known
    first = end = known.shape[1]
    basis, images = (np.empty((n, first + steps * width), order="F") for _ in range(2))
    basis[:, :first] = known
    for _ in range(steps):
        block = _orthonormalize(block, basis[:, :end], m)
        if not block.size:
            break
        new = slice(end, end + block.shape[1])
        basis[:, new], images[:, new], end = block, apply(block), new.stop
        block = images[:, new]

    basis, image = basis[:, first:end], images[:, first:end]
    if first:
        image -= known @ ((m @ known).T @ image)
    return Ritz(*np.linalg.eigh(basis.T @ (m @ image)), basis, image)


def _orthonormalize(v: np.ndarray, basis: np.ndarray, m: Any) -> np.ndarray:
    """Orthonormal columns for what v adds to the basis, beyond rounding."""
    v = v / abs(v).max(axis=0)
    for attempt in range(3):
        v = v - basis @ (basis.T @ (m @ v))
        squares, rotation = np.linalg.eigh(v.T @ (m @ v))
        kept = squares > 1 / 4  # A unit column that shrinks further has lost its orthogonality.
        if attempt == 2 or (attempt == 1 and kept.all()):
            break
        v = v @ (rotation / np.sqrt(np.maximum(squares, EPS * squares[-1] + EPS**4)))
    return v @ (rotation[:, kept] / np.sqrt(squares[kept]))
