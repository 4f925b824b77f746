"""The low end of a sparse symmetric matrix's spectrum, for a compiled program.

Each function declines if factoring would take longer than `worth` products with the matrix, or
would not fit in memory.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from riemax._linalg.direct.callback import on_host_or
from riemax._linalg.direct.eigenpairs import lowest_eigenvectors
from riemax._linalg.direct.pencil import Pencil
from riemax._linalg.operators import Operator


def symmetric_part(operator: Operator) -> Any:
    """As a SciPy matrix. The operator's arrays must be on the host."""
    matrix = operator._to_scipy() / 2
    return matrix + matrix.T


def lower_bound(a: Operator, guess: Array, accuracy: Array, worth: Any) -> Array:
    """Below every eigenvalue: the guess, or a number within `accuracy` of the lowest; or -inf."""

    def search(a: Operator, guess: Any, accuracy: Any, worth: Any) -> float:
        if not (worth > 0 and np.isfinite(guess)):
            return -np.inf
        pencil = Pencil(symmetric_part(a))
        if not pencil.is_worth(worth):
            return -np.inf
        found = pencil.below_spectrum(float(guess), float(accuracy))
        return (
            -np.inf if found is None else found.shift - np.finfo(guess.dtype).eps * abs(found.shift)
        )

    return on_host_or(search, jnp.full_like(guess, -jnp.inf), a, guess, accuracy, worth)


class Eigenvectors(NamedTuple):
    vectors: Any  # Orthonormal columns that span the eigenvectors, if those were found.
    found: Any
    definite: Any  # False if B is known not to be.


def lowest_subspace(
    a: Operator, b: Operator | None, sign: float, default: Array, worth: float
) -> Eigenvectors:
    """Of `sign A x = value B x`, with as many vectors as the default has."""

    def search(a: Operator, b: Operator | None, default: np.ndarray) -> Eigenvectors:
        matrix, m = sign * symmetric_part(a), None if b is None else symmetric_part(b)
        if m is not None and not np.all(m.diagonal() > 0):
            return Eigenvectors(default, False, False)
        pencil = Pencil(matrix / (abs(matrix).max() or 1), None if m is None else m / m.max())
        if not pencil.is_worth(worth):
            return Eigenvectors(default, False, True)
        if m is not None and pencil.factor(m) is None:
            return Eigenvectors(default, False, False)
        vectors = lowest_eigenvectors(pencil, default.shape[1])
        if vectors is None:
            return Eigenvectors(default, False, True)
        return Eigenvectors(_orthonormalize(vectors), True, True)

    return on_host_or(search, Eigenvectors(default, np.False_, np.True_), a, b, default)


def _orthonormalize(vectors: np.ndarray) -> np.ndarray:
    """Householder's Q spreads the rounding of the largest entry over all. This keeps each row's."""
    for _ in range(2):
        vectors = vectors @ np.linalg.inv(np.linalg.qr(vectors, "r"))
    return vectors
