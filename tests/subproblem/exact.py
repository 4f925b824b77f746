"""Problems whose optimum is far smaller than their matrix, and its value in decimal arithmetic of 120 digits."""

import decimal
from decimal import Decimal

import numpy as np

from tests.subproblem.oracle import with_spectrum

DIGITS = decimal.Context(prec=120)
exactly = np.vectorize(lambda v: v if isinstance(v, Decimal) else Decimal(float(v)), otypes=[object])


def _eliminate(h, b):
    """`-H^-1 b`, or `None` unless H is positive definite."""
    rows = np.c_[h, -b]
    for i in range(len(b)):
        if rows[i, i] <= 0:
            return None
        pivot_row = rows[i] / rows[i, i]
        rows -= rows[:, i, None] * pivot_row
        rows[i] = pivot_row
    return rows[:, -1]


def optimum_and_scale(a, b, radius, ball, m=None):
    """The dual's value at the highest shift with a definite matrix and a feasible point, and the size of its terms."""
    with decimal.localcontext(DIGITS):
        m = np.eye(len(b)) if m is None else m
        a, b, m, square = exactly(a), exactly(b), exactly(m), Decimal(float(radius)) ** 2
        a, m = (a + a.T) / 2, (m + m.T) / 2

        def point(shift):
            x = _eliminate(a - shift * m, b)
            return None if x is None or x @ m @ x > square else x

        least = Decimal("1e-90")
        near, far = (Decimal(0), Decimal(0)) if ball and point(0) is not None else (least, Decimal("1e60"))
        sign = 1 if not ball and point(0) is not None else -1
        for _ in range(75 * (near > 0)):
            middle = (near * far).sqrt()
            near, far = (middle, far) if (point(sign * middle) is not None) == (sign > 0) else (near, middle)
        shift = near if sign > 0 else -far
        value = (shift * square + b @ point(shift)) / 2
        return value, max(abs(value), shift * square / 2)


def value_and_length(a, b, x, m):
    with decimal.localcontext(DIGITS):
        x = exactly(x)
        return x @ (exactly(a) @ x / 2 + exactly(b)), (x @ exactly(m) @ x).sqrt()


def graded(rng, n, digits):
    scales = rng.permutation(np.logspace(0, rng.uniform(0.2, 1) * digits, n))
    spectrum = rng.uniform(0.3, 1, n) * rng.choice([1, 1, 1, -1], n) ** rng.integers(2)
    a = with_spectrum(rng, spectrum)[0]
    if spectrum.min() < 0:  # Only the small variables curve down.
        a = with_spectrum(rng, abs(spectrum))[0] - 2 * np.diag(scales == 1)
    return scales[:, None] * a * scales, rng.normal(size=n) * scales ** rng.choice([0, 1]), 10 ** rng.uniform(-2, 3)


def padded(rng, n, digits):
    size, order = rng.integers(1, n), rng.permutation(n)
    a, b = np.eye(n) * 10 ** rng.uniform(digits / 2, 30), np.zeros(n)
    a[:size, :size], vectors = with_spectrum(rng, np.sort(rng.normal(size=size)))
    b[:size] = vectors @ (rng.normal(size=size) * (np.arange(size) >= rng.choice([0, 0, 1, size])))
    return a[order][:, order], b[order], 10 ** rng.uniform(-1, 2)


def rotated(rng, n, digits):
    """No scaling helps, and the rounding of the entries decides the small eigenvalues."""
    spectrum = np.logspace(0, rng.uniform(0.3, 1) * digits, n) - rng.choice([0, 2])
    return with_spectrum(rng, spectrum)[0], rng.normal(size=n), 10 ** rng.uniform(-1, 2)


def huge_radius(rng, n, digits):
    spectrum = np.logspace(0, rng.uniform(0, digits / 2), n)
    if rng.random() < 0.5:
        return with_spectrum(rng, spectrum)[0], rng.normal(size=n), 10 ** rng.uniform(4, 14)
    return np.diag(spectrum - 1), rng.normal(size=n) * (spectrum > rng.choice([0, 1])), 10 ** rng.uniform(4, 14)


def singular(rng, n, digits):
    """To rounding, which alone makes the optimum."""
    a, vectors = with_spectrum(rng, rng.uniform(0.1, 1, n) * (np.arange(n) >= rng.integers(1, n)))
    return a, vectors[:, -1] * rng.choice([0, 10 ** (-digits / 2)]), 1


KINDS = {kind.__name__: kind for kind in (graded, padded, rotated, huge_radius, singular)}


def norm_matrix(rng, n, digits):
    """Graded, or ill-conditioned however it is scaled."""
    if rng.random() < 0.5:
        return with_spectrum(rng, np.logspace(0, -rng.uniform(0, 0.9) * digits, n))[0]
    scales = rng.permutation(np.logspace(0, -rng.uniform(0, 0.5) * digits, n))
    return scales[:, None] * with_spectrum(rng, rng.uniform(0.3, 1, n))[0] * scales
