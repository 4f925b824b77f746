"""The lowest eigenvectors of a sparse pencil, by the shift-and-invert block Lanczos method.

Grimes, Lewis and Simon, A shifted block Lanczos algorithm for solving sparse symmetric generalized
eigenproblems (1994). A random block finds every copy of a repeated eigenvalue. Each restart sets
aside the vectors that have converged, and may move the shift up to the next one.

SciPy's `eigsh` has one shift. It is faster on a plain spectrum, but returns wrong values beside an
eigenvalue that dwarfs them, and fails on a cluster far above an outlier.
"""

from typing import Any, NamedTuple

import numpy as np

from riemax._linalg.direct.factor import Factor
from riemax._linalg.direct.lanczos import lanczos
from riemax._linalg.direct.pencil import EPS, MOST_FACTORIZATIONS, Pencil

_EXTRA_VECTORS = 2  # Convergence then depends on the gap after these, not on that after the k-th.
_BLOCKS = 12  # In the Krylov space of one restart.
_TOLERANCE = EPS**0.8
# A shift nearer than this share of the block's spread would drown the other vectors in rounding.
# One further away than its inverse converges slowly.
_NEARNESS = 1e-2


class _Block(NamedTuple):
    """Ritz pairs of the pencil, the lowest first."""

    values: np.ndarray
    vectors: np.ndarray
    errors: np.ndarray  # Some eigenvalue is so near to each value.


def lowest_eigenvectors(pencil: Pencil, k: int) -> np.ndarray | None:
    """As columns that are orthonormal in a definite M, or `None` if they are not found."""
    start = pencil.definite_near(max(pencil.discs, 0))
    if start is None:
        return None
    shift = start.shift
    solve = start.factor.solve
    found, found_values = np.empty((pencil.n, 0)), np.empty(0)
    vectors = pencil.noise(k + _EXTRA_VECTORS)

    for _ in range(MOST_FACTORIZATIONS):
        block = _restart(pencil, solve, shift, found, vectors)
        converged = _has_converged(pencil, block, shift)
        count = int(np.argmin([*converged, False]))
        found = np.hstack([found, block.vectors[:, :count]])
        found_values = np.r_[found_values, block.values[:count]]
        if len(found_values) >= k:
            return found[:, np.argsort(found_values)[:k]]

        rest = _Block(*(part[..., count:] for part in block))
        missing = k + _EXTRA_VECTORS - len(found_values) - len(rest.values)
        vectors = np.hstack([rest.vectors, pencil.noise(missing)])
        better = _better_shift(pencil, rest, shift, found_values)
        if better is not None:
            # The count of negative pivots shows whether the shift has passed an unknown eigenvalue.
            trial = Factor(pencil.a - better * pencil.m, pencil.ordering)
            if np.sum(trial.pivots > 0) == pencil.n - np.sum(found_values < better):
                shift, solve = better, trial.solve
    return None


def _has_converged(pencil: Pencil, block: _Block, shift: float) -> list[bool]:
    """Each pair is judged on its own scale. A distant shift has rounded its digits away."""
    return [
        error + EPS * abs(value - shift)
        <= _TOLERANCE * abs(value) + pencil.margin(value) @ vector**2
        for value, vector, error in zip(block.values, block.vectors.T, block.errors)
    ]


def _better_shift(pencil: Pencil, rest: _Block, shift: float, found: np.ndarray) -> float | None:
    """One at a fair distance below the next eigenvalue, unless the present one will do."""
    if not len(rest.values):
        return None
    value, spread = rest.values[0], rest.values[-1] - rest.values[0]
    squares = rest.vectors[:, 0] ** 2
    own_scale = pencil.margin(value) @ squares / EPS
    rounding = pencil.margin(shift) @ squares
    distance = max(rest.errors[0], min(spread, own_scale) / 8, rounding / _NEARNESS)
    if len(found) and np.min(abs(found - shift)) < _NEARNESS * distance:
        return value - distance
    return value - distance if value - shift > 8 * distance else None


def _restart(pencil: Pencil, solve: Any, shift: float, found: Any, vectors: Any) -> _Block:
    """The Ritz pairs of `(A - shift M)^-1 M`, in the block's Krylov space less what is found."""
    m, width = pencil.m, vectors.shape[1]
    values, rotation, basis, image = lanczos(lambda v: solve(m @ v), m, vectors, _BLOCKS, found)
    chosen = np.flatnonzero(values > EPS * values[-1])[::-1][:width]
    values, rotation = values[chosen], rotation[:, chosen]

    # The image is a better vector: in it, A does not magnify the residual.
    better = image @ rotation / values
    residuals = better - basis @ rotation
    lengths = lambda v: np.sqrt(abs(np.sum(v * (m @ v), axis=0)))
    return _Block(shift + 1 / values, better / lengths(better), lengths(residuals) / values)
