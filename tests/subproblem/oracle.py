"""Planted problems, and their optimal values from an eigendecomposition and the dual problem."""

import numpy as np


def optimum(a, b, radius=1.0, ball=False, eigh=None):
    """The optimal values of a batch, and their scales `|A| radius^2 + |b| radius`.

    The optimum is the maximum of the concave dual `(mu radius^2 - b'(A - mu)^-1 b) / 2` over mu below the spectrum.
    """
    b, radius = np.asarray(b, float), np.asarray(radius, np.longdouble)
    w, q = eigh or np.linalg.eigh(np.asarray(a, float))
    w, c = w.astype(np.longdouble), np.einsum("...ij,...i->...j", q, b).astype(np.longdouble) ** 2
    top = np.minimum(w[..., 0], 0) if ball else w[..., 0]
    above, b_norm = w - top[..., None], np.sqrt(c.sum(-1))
    scale = abs(w).max(-1) * radius**2 + b_norm * radius
    high = b_norm / radius + 1e-300
    low = high * 1e-40
    for _ in range(80):
        middle = np.sqrt(low * high)
        too_long = (c / (above + middle[..., None]) ** 2).sum(-1) > radius**2
        low, high = np.where(too_long, middle, low), np.where(too_long, high, middle)
    value = ((top - high) * radius**2 - (c / (above + high[..., None])).sum(-1)) / 2
    return value.astype(float), scale.astype(float)


def planted(rng, count, n, gaps=(1, 0.1, 1e-8, 0)):
    """Gaussian matrices, with gradients such that the multiplier lies each gap below the spectrum."""
    a = rng.normal(size=(count, n, n))
    a = (a + a.swapaxes(1, 2)) / 2
    x = rng.normal(size=(count, n))
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    mu = np.linalg.eigvalsh(a)[:, 0] - np.resize(gaps, count)
    return a, mu[:, None] * x - np.einsum("kij,kj->ki", a, x), x


def with_spectrum(rng, w):
    q = np.linalg.qr(rng.normal(size=(len(w), len(w))))[0]
    a = (q * w) @ q.T
    return (a + a.T) / 2, q


def awkward(rng, count, n):
    """Problems over spectra, multiplicities, gradients, scales and radii."""
    problems = []
    for _ in range(count):
        spectra = (
            rng.normal(size=n),
            rng.uniform(0.1, 1, n),
            10 ** rng.uniform(-12, 0, n) * rng.choice([1, 1, 1, -1]),
            rng.integers(-1, 3, n).astype(float),
            np.maximum(rng.normal(size=n), 0),
            -1 + 10 ** rng.uniform(-10, 0, n),
            np.full(n, rng.choice([-1.0, 0, 1])),
        )
        w = np.sort(spectra[rng.integers(len(spectra))])
        repeated = rng.choice([1, 1, 2, 3])
        w[:repeated] = w[0]
        a, q = with_spectrum(rng, w) if rng.random() < 0.8 else (np.diag(w), np.eye(n))
        x = rng.normal(size=n)
        x /= np.linalg.norm(x)
        gradients = (
            x * 10 ** rng.uniform(-8, 3),
            x,
            -(w - w[0] + rng.choice([0, 1e-14, 1e-11, 1e-8, 1e-5, 1e-2])) * x,
            -(w - w[0]) * x * rng.choice([0.01, 0.5, 1.5]),
            np.eye(n)[rng.integers(n)] * rng.choice([0, 0.1, 2]),
        )
        scale, radius = 10 ** rng.uniform(-8, 8), 10 ** rng.uniform(-4, 4)
        problems.append((scale * a, scale * radius * q @ gradients[rng.integers(len(gradients))], radius))
    return tuple(map(np.array, zip(*problems)))


def value_at(a, b, x):
    a, b, x = (np.asarray(v, np.longdouble) for v in (a, b, x))
    return np.einsum("...i,...i", x, np.einsum("...ij,...j->...i", a, x) / 2 + b).astype(float)
