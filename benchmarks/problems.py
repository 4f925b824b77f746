"""Trust-region subproblems with planted minimisers."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse


class Planted(NamedTuple):
    a: Any
    b: np.ndarray
    x: np.ndarray

    def value(self, x):
        ax = np.einsum("kij,kj->ki", self.a, x) if np.ndim(x) == 2 else self.a @ np.asarray(x)
        return np.sum(x * (ax / 2 + self.b), -1)

    def error(self, x):
        """Of the objective, with x put on the sphere: relative to the optimum, or to 1 if that is larger."""
        x, optimum = np.asarray(x), self.value(self.x)
        return abs(self.value(x / np.linalg.norm(x, axis=-1, keepdims=True)) - optimum) / np.maximum(abs(optimum), 1)

    def first(self, count):
        return Planted(*(v[:count] for v in self))


def unit(rng, *shape):
    x = rng.normal(size=shape)
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


def symmetric(rng, *shape):
    a = rng.normal(size=(*shape, shape[-1]))
    return (a + a.swapaxes(-1, -2)) / 2


def batch(count, n):
    """Gaussian matrices whose multipliers lie 1, 0.1, 1e-8 and 0 below the spectrum, in equal parts."""
    rng = np.random.default_rng(0)
    a, x = symmetric(rng, count, n), unit(rng, count, n)
    mu = np.linalg.eigvalsh(a)[:, 0] - np.resize([1, 0.1, 1e-8, 0], count)
    return Planted(a, mu[:, None] * x - np.einsum("kij,kj->ki", a, x), x)


GAPS = {"easy": 2, "almost hard": 1e-8, "hard": 0}


def section_8(n, seed):
    """One instance for each gap of Mor, Shustin and Avron, and the lowest eigenvector that they share."""
    rng = np.random.default_rng(seed)
    w = np.concatenate([np.linspace(-5, 10, n // 4), 1e-3 * rng.normal(size=n - n // 4)])
    q = np.linalg.qr(rng.normal(size=(n, n)))[0]
    a, x = (q * w) @ q.T, unit(rng, n)
    a = (a + a.T) / 2
    return {name: Planted(a, (-5 - gap) * x - a @ x, x) for name, gap in GAPS.items()}, q[:, 0]


def laplacian(side):
    """The five-point Laplacian less 2.1 I, with eigenvalues in (-2.1, 5.9), and a multiplier 1 below them."""
    line = scipy.sparse.diags([-1.0, 2, -1], [-1, 0, 1], (side, side))
    a = scipy.sparse.csr_array(scipy.sparse.kronsum(line, line) - 2.1 * scipy.sparse.identity(side**2))
    x = unit(np.random.default_rng(0), side**2)
    return Planted(a, -3.1 * x - a @ x, x)
