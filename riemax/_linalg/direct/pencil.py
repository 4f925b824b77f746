"""Factors of `A - shift M`, and the search for a shift just below the lowest eigenvalue.

A definite factor proves that its shift is below the spectrum. It also gives the operator
`K = (A - shift M)^-1 M`, whose largest eigenvalues `1 / (lambda - shift)` a few steps of Lanczos's
method find. They say where to put the next shift.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from riemax._linalg.direct.factor import Inverse, invert_definite
from riemax._linalg.direct.lanczos import EPS, Ritz, lanczos
from riemax._linalg.direct.ordering import find_ordering

MOST_FACTORIZATIONS = 100
USUAL_FACTORIZATIONS = 4  # For a search, with the solves that go with them.
_LANCZOS_STEPS = 12  # Their solves cost a fraction of the factorisation.
_RETREAT = 8  # After a shift that was too high, the ratio of the bracket to the step back.


class Pencil:
    """A symmetric A and a positive semidefinite M, as CSR matrices. M is by default the identity.

    Each factorisation first lowers the diagonal by more than its own rounding error. So if it
    succeeds, the true matrix is definite too. Rump, Verification of positive definiteness (2006).
    """

    def __init__(self, a: Any, m: Any = None) -> None:
        self.n = a.shape[0]
        self.a, self.m = a, scipy.sparse.eye_array(self.n, format="csr") if m is None else m
        self.ordering = find_ordering(abs(a) + abs(self.m))
        self.size = float(abs(a.data).max(initial=0) / self.m.diagonal().max()) or 1.0
        diagonal = abs(a.diagonal()) / self.m.diagonal().max()
        self.least = float(diagonal.min(initial=self.size, where=diagonal > 0))
        self.factorizations = self.solves = 0
        self._rounding = (4 + math.log2(self.n)) * EPS
        self._indefinite = np.inf  # The lowest shift that has failed.
        self._random = np.random.default_rng(0)

    @property
    def price(self) -> float:
        """The time of a search, in steps of a Krylov method. Infinite if there is no room."""
        return USUAL_FACTORIZATIONS * self.ordering.work / product_work(self.a)

    def is_worth(self, products: float) -> bool:
        return self.price <= products and self.ordering.order is not None

    def margin(self, shift: float) -> np.ndarray:
        """What each diagonal entry is lowered by."""
        from_m = (abs(shift) + EPS * self.least) * self.m.diagonal()
        return self._rounding * (abs(self.a.diagonal()) + from_m)

    def noise(self, *shape: int) -> np.ndarray:
        return self._random.standard_normal((self.n, *shape))

    def factor(self, matrix: Any) -> Inverse | None:
        """`None` unless the matrix is positive definite."""
        self.factorizations += 1
        return invert_definite(matrix, self.ordering) if np.all(matrix.diagonal() > 0) else None

    def definite_near(self, shift: float, known: "Shifted | None" = None) -> "Shifted | None":
        """The factor at this shift, or at a lower one if need be. `None` if the search gives up."""
        while self.factorizations < MOST_FACTORIZATIONS and np.isfinite(shift):
            if shift >= self._indefinite:
                shift = self._retreat(known)
            matrix = self.a - shift * self.m - scipy.sparse.diags_array(self.margin(shift))
            if (factor := self.factor(matrix)) is not None:
                return Shifted(self, shift, matrix, factor, known and known.lowest.vector)
            self._indefinite = shift
        return None

    def _retreat(self, known: "Shifted | None") -> float:
        high = self._indefinite
        if known is not None and known.shift < high:
            return high - (high - known.shift) / _RETREAT
        if self.discs < high:
            return self.discs
        return high - _RETREAT * max(abs(high), EPS**0.5 * self.size)

    @functools.cached_property
    def discs(self) -> float:
        """Just below Gershgorin's bound. For an M that is not diagonal, it is only a guess."""
        weights = self.m.diagonal()
        ends = self.a.diagonal() + abs(self.a.diagonal()) - abs(self.a).sum(axis=1)
        return np.min(ends[weights > 0] / weights[weights > 0]) - EPS**0.5 * self.size

    def below_spectrum(self, guess: float, accuracy: float) -> "Shifted | None":
        """A definite factor, at the guess or within `accuracy` of the lowest eigenvalue."""
        here = self.definite_near(guess)
        while here is not None and here.shift < guess:
            lowest = here.lowest
            if lowest.value - here.shift <= accuracy + 4 * lowest.resolution:
                break
            closer = self.definite_near(min(lowest.safe_shift, lowest.value - accuracy / 2), here)
            if closer is None:
                break
            here = closer
        return here


def product_work(a: Any) -> float:
    """The time of one step of a Krylov method, counted as an ordering counts work."""
    vector_operations, overhead = 4 * a.shape[0], 10_000
    return a.nnz + vector_operations + overhead


class Lowest(NamedTuple):
    """An estimate of the lowest eigenpair."""

    value: float  # From above.
    vector: np.ndarray
    resolution: float  # What rounding does to the value.
    safe_shift: float  # Near the value, and probably below the spectrum.


class Shifted:
    """A positive definite `matrix`, which is `A - shift M` less the margin, with its factor."""

    def __init__(
        self, pencil: Pencil, shift: float, matrix: Any, factor: Inverse, hint: Any
    ) -> None:
        self.pencil, self.shift, self.matrix, self.factor = pencil, shift, matrix, factor
        self._hint = hint  # An earlier estimate of the lowest eigenvector.

    def solve(self, b: np.ndarray) -> np.ndarray:
        self.pencil.solves += 1
        return self.factor.solve(b)

    def invert(self, v: np.ndarray) -> np.ndarray:
        """K v."""
        return self.solve(self.pencil.m @ v)

    def ritz(self, start: np.ndarray) -> Ritz:
        return lanczos(self.invert, self.pencil.m, start[:, None], _LANCZOS_STEPS)

    def rounding(self, x: np.ndarray) -> float:
        """The most by which rounding, and the margin, change `x'(A - shift M)x`."""
        return x @ (self.pencil.margin(self.shift) * x)

    @functools.cached_property
    def lowest(self) -> Lowest:
        m = self.pencil.m
        start = normalized(self.invert(self.pencil.noise()), m)
        if self._hint is not None:  # The noise stays, since the hint may be of a higher eigenvalue.
            start += np.copysign(1, start @ (m @ self._hint)) * self._hint
        ritz = self.ritz(start)
        last, image = ritz.basis @ ritz.coordinates[:, -1], ritz.image @ ritz.coordinates[:, -1]
        vector, residual = normalized(image, m), length(image - ritz.values[-1] * last, m)
        value, resolution = self.shift + 1 / ritz.values[-1], self.rounding(vector)
        # Some eigenvalue of K is within the residual of a Ritz value.
        safe_shift = self.shift + 1 / (ritz.values[-1] + residual)
        return Lowest(value, vector, resolution, min(safe_shift, value - resolution))


def length(v: np.ndarray, m: Any) -> float:
    """In the norm of M, without overflow or underflow."""
    size = abs(v).max()
    return size and size * math.sqrt(abs((v / size) @ (m @ (v / size))))


def normalized(v: np.ndarray, m: Any) -> np.ndarray:
    return v / (length(v, m) or 1)
