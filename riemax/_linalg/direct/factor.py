"""Factors of a sparse symmetric or Hermitian matrix."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from riemax._linalg.direct import cholmod
from riemax._linalg.direct.ordering import Ordering
from riemax._linalg.direct.superlu import SuperLU

_LONG_COLUMNS = 10  # The mean length from which CHOLMOD's dense blocks beat SuperLU.


class Inverse(NamedTuple):
    solve: Callable[[np.ndarray], np.ndarray]  # For a vector, or for the columns of a matrix.
    nbytes: int


def invert_definite(matrix: Any, ordering: Ordering) -> Inverse | None:
    """By Cholesky's factor of a real CSR matrix. `None` unless that is positive definite."""
    if ordering.order is None:
        return None
    nbytes = int(ordering.factor_bytes)
    if ordering.entries >= _LONG_COLUMNS * len(ordering.order) and cholmod.library():
        try:
            return Inverse(cholmod.Supernodal(matrix, ordering.order).solve, nbytes)
        except ArithmeticError:
            return None
    factor = Factor(matrix, ordering)
    return Inverse(factor.solve, nbytes) if factor.is_definite else None


class Factor:
    """`L D L'`, by Gaussian elimination in a given order, without pivoting.

    By Sylvester's law, the pivots D have the signs of the eigenvalues. If all are positive, this is
    Cholesky's factorisation, whose error in the entry (i, j) is a few ulps of `sqrt(a_ii a_jj)`.
    """

    def __init__(self, matrix: Any, ordering: Ordering) -> None:
        assert ordering.order is not None
        self.order, self.nbytes = ordering.order, int(ordering.factor_bytes)
        self._lu = _eliminate(matrix[self.order][:, self.order])

    @functools.cached_property
    def pivots(self) -> np.ndarray:
        """NaN if the elimination met a pivot of 0."""
        if self._lu is None:
            return np.full(len(self.order), np.nan)
        return self._lu.U.diagonal().real

    @property
    def is_definite(self) -> bool:
        return bool(np.all(self.pivots > 0))

    @property
    def lower(self) -> Any:
        return self._lu.L

    def solve(self, b: np.ndarray) -> np.ndarray:
        """For a vector, or for the columns of a matrix."""
        if self._lu is None:
            return np.nan * b
        return self.unpermuted(self._lu.solve(b[self.order]))

    def unpermuted(self, y: np.ndarray) -> np.ndarray:
        x = np.empty_like(y)
        x[self.order] = y
        return x


class Root:
    """F in `M = F F'`, for a positive definite M: its Cholesky factor, with the rows permuted."""

    def __init__(self, factor: Factor) -> None:
        self._factor = factor
        self._lower = factor.lower @ scipy.sparse.diags_array(np.sqrt(factor.pivots))
        # SciPy's own triangular solve prepares the matrix anew for each vector.
        self._triangle = _eliminate(self._lower)

    def multiply(self, y: np.ndarray) -> np.ndarray:
        return self._factor.unpermuted(self._lower @ y)

    def multiply_adjoint(self, x: np.ndarray) -> np.ndarray:
        return (self._lower.T @ x[self._factor.order].conj()).conj()

    def solve(self, x: np.ndarray) -> np.ndarray:
        return self._triangle.solve(x[self._factor.order])

    def solve_adjoint(self, y: np.ndarray) -> np.ndarray:
        return self._factor.unpermuted(self._triangle.solve(y, "H"))


def _eliminate(matrix: Any) -> Any:
    """SuperLU's factors with pivots from the diagonal alone, or `None` if there are none."""
    if not (np.isfinite(matrix.data).all() and matrix.diagonal().all()):
        return None
    try:
        lu = SuperLU(
            matrix.tocsc(), "NATURAL", 0, relax=1, panel_size=4, options={"SymmetricMode": True}
        )
    except RuntimeError as error:
        if "singular" in str(error):
            return None
        raise
    return lu if np.array_equal(lu.perm_r, lu.perm_c) else None
