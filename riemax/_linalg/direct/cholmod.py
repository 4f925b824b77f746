"""Cholesky factors by CHOLMOD, which the optional package CVXOPT brings.

Chen, Davis, Hager and Rajamanickam, Algorithm 887: CHOLMOD (2008).
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy

from riemax._linalg.direct.recent import Recent

# Only the supernodal factorisation refuses an indefinite matrix. The rest keeps the given order.
_OPTIONS = {"supernodal": 2, "nmethods": 1, "postorder": True, "print": 0}
_options_lock = threading.Lock()
_triangles = Recent(2**25)


@functools.cache
def library() -> Any:
    """CVXOPT, or `None` if it is not installed."""
    try:
        import cvxopt.cholmod
    except ImportError:
        return None
    return cvxopt


class Supernodal:
    """The factor of a real symmetric CSR matrix. `ArithmeticError` if that is not definite."""

    def __init__(self, matrix: Any, order: np.ndarray) -> None:
        cholmod = library().cholmod
        triangle = _triangles.get(None, (matrix.indptr, matrix.indices), lambda: _Triangle(matrix))
        with _own_options():
            triangle.matrix.V = _dense(matrix.data[triangle.entries], float)
            self._factor = cholmod.symbolic(triangle.matrix, _dense(order, np.int64))
            cholmod.numeric(triangle.matrix, self._factor)
            if not np.isfinite(cholmod.diag(self._factor)).all():
                raise ArithmeticError("the factor has overflowed")

    def solve(self, b: np.ndarray) -> np.ndarray:
        x = _dense(b, float)
        with _own_options():
            library().cholmod.solve(self._factor, x)
        return np.array(x).reshape(b.shape)


class _Triangle:
    """The lower triangle of a pattern, in CVXOPT's form. To build it takes as long as to factor."""

    def __init__(self, pattern: Any) -> None:
        places = np.arange(1, pattern.nnz + 1), pattern.indices, pattern.indptr
        lower = scipy.sparse.tril(scipy.sparse.csr_array(places, pattern.shape), 0, "csc").tocoo()
        rows, columns = _dense(lower.row, np.int64), _dense(lower.col, np.int64)
        self.matrix = library().spmatrix(1.0, rows, columns, pattern.shape)
        self.entries = lower.data - 1
        self.nbytes = 3 * self.entries.nbytes


def _dense(array: np.ndarray, dtype: Any) -> Any:
    return library().matrix(np.ascontiguousarray(array, dtype))


@contextlib.contextmanager
def _own_options() -> Iterator[None]:
    """CVXOPT reads its options from a global, which the user's program may have set too."""
    cholmod = library().cholmod
    with _options_lock:
        theirs, cholmod.options = cholmod.options, _OPTIONS
        try:
            yield
        finally:
            cholmod.options = theirs
