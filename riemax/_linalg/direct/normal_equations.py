"""The damped normal equations of a sparse Jacobian J, whose values change but not its pattern."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from riemax._linalg.direct.factor import Inverse, invert_definite
from riemax._linalg.direct.ordering import find_ordering
from riemax._linalg.direct.recent import Recent

# The least damping, as a power of the machine epsilon. J may be singular, and this keeps rounding
# errors in the gradient from making long steps.
_LEAST_DAMPING_POWER = 0.75


class _System(NamedTuple):
    jacobian: Any  # With its columns scaled.
    inverse: Inverse | None  # Of the damped matrix. `None` if J is not finite.

    def solve(self, g: np.ndarray, in_range: bool) -> np.ndarray:
        if self.inverse is None:
            return np.nan * g
        u = self.inverse.solve(g)
        return self.inverse.solve(self.jacobian.T @ (self.jacobian @ u)) if in_range else u


class _Batch(list[_System]):
    @property
    def nbytes(self) -> int:
        return sum(system.inverse.nbytes for system in self if system.inverse is not None)


class NormalEquations:
    """`(S J'J S + damping) u = g`, where S scales the columns of J to length 1."""

    def __init__(self, pattern: Any) -> None:
        self.pattern = pattern  # COO. Values come in the order of its entries.
        self.ordering = find_ordering((pattern.T @ pattern).tocsr())
        self._places, self._transposed_places = _places(pattern), _places(pattern.T)
        self._batches = Recent(2**22)  # A step or a termination test solves with one matrix often.

    def column_lengths(self, values: np.ndarray) -> np.ndarray:
        """An empty column counts as long as the longest."""
        squares = np.square(values, dtype=float)
        lengths = np.sqrt(np.bincount(self.pattern.col, squares, self.pattern.shape[1]))
        return np.where(lengths > 0, lengths, lengths.max() or 1)

    def multiply(self, values: np.ndarray, v: np.ndarray) -> np.ndarray:
        """J v."""
        return scipy.sparse.coo_array((values, self.pattern.coords), self.pattern.shape) @ v

    def solve(
        self, values: np.ndarray, damping: np.ndarray, g: np.ndarray, in_range: np.ndarray
    ) -> np.ndarray:
        """All four arrays may have the same leading axes.

        The damped inverse F magnifies the null space of J by `1 / damping`. With `in_range`, the
        map is `F J'J F` instead, which is 0 there, as the pseudo-inverse is.
        """
        instances = zip(values.reshape(damping.size, -1), damping.ravel())
        factor = lambda: _Batch(self._factor(*instance) for instance in instances)
        systems = self._batches.get(None, (values, damping), factor)
        right_sides = g.reshape(damping.size, -1).astype(float)
        solutions = list(map(_System.solve, systems, right_sides, in_range.ravel()))
        return np.reshape(solutions, g.shape)

    def _factor(self, values: np.ndarray, damping: float) -> _System:
        scaled = values / self.column_lengths(values)[self.pattern.col]
        jacobian = _filled(self._places, scaled)
        damping = max(float(damping), float(np.finfo(values.dtype).eps) ** _LEAST_DAMPING_POWER)
        ridge = damping * scipy.sparse.eye_array(self.pattern.shape[1], format="csr")
        matrix = _filled(self._transposed_places, scaled) @ jacobian + ridge
        return _System(jacobian, invert_definite(matrix, self.ordering))


def _places(pattern: Any) -> Any:
    """A CSR matrix whose entries are their own positions in the pattern."""
    return scipy.sparse.csr_array((np.arange(pattern.nnz), pattern.coords), pattern.shape)


def _filled(places: Any, values: np.ndarray) -> Any:
    return scipy.sparse.csr_array(
        (values[places.data], places.indices, places.indptr), places.shape
    )
