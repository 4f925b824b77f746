"""Planted problems, and their optimal values from an eigendecomposition and the dual problem."""

import functools

import jax
import numpy as np
import scipy.sparse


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


def rounded_product(a, b):
    """As a GPU multiplies in float32 by default: the factors keep 10 bits."""
    a, b = (np.asarray(jax.lax.reduce_precision(np.float32(v), 8, 10)) for v in (a, b))
    return a @ b


def from_rounded_products(rng, count, n):
    """Matrices that such a product has made slightly asymmetric. Half the problems are in the hard case."""
    q, x = np.linalg.qr(rng.normal(size=(count, n, n)))[0], rng.normal(size=(count, n))
    a = rounded_product(q * rng.normal(size=(count, 1, n)), q.mT)
    part, x = (a.astype(float) + a.mT) / 2, x / np.linalg.norm(x, axis=1, keepdims=True)
    mu = np.linalg.eigvalsh(part)[:, :1] - np.arange(count)[:, None] % 2
    return a, np.float32(mu * x - np.einsum("kij,kj->ki", part, x))


def value_at(a, b, x):
    a, b, x = (np.asarray(v, np.longdouble) for v in (a, b, x))
    return np.einsum("...i,...i", x, np.einsum("...ij,...j->...i", a, x) / 2 + b).astype(float)


def assert_solved(sol, a, b, radius, ball, known=None, least=0):
    """Every instance succeeds, is feasible and optimal to the default tolerance, and its gap bounds its error.

    An optimum below the `least` share of its scale need not be a success.
    """
    sol = jax.device_get(sol)
    best, scale = known or optimum(a, b, radius, ball)
    eps, tol = np.finfo(sol.x.dtype).eps, 1e-12 if sol.x.dtype == "float64" else 1e-5
    error = value_at(a, b, sol.x) - best
    length = np.linalg.norm(np.asarray(sol.x, np.longdouble), axis=-1) / radius
    unsolved = ~sol.success & (abs(best) >= least * scale)
    assert not unsolved.any(), f"unsolved: {np.flatnonzero(unsolved)}"
    assert np.all(abs(np.where(sol.on_boundary, length, np.maximum(length, 1)) - 1) <= 8 * eps)
    assert np.all(error <= tol * scale) and np.all(abs(sol.value - best) <= tol * scale)
    # The oracle's own eigenvalues are right to a few ulps. It puts the zeros of a 400-by-400 matrix of thirds at -13.
    ulps = 2 if sol.x.shape[-1] <= 200 else 10
    assert np.all(sol.gap >= error - ulps * np.finfo(float).eps * scale)


def structured(rng, n):
    """Matrices whose rounding errors do not average out, or whose spectra cluster, each with several gradients."""
    i, ones, eye = np.arange(n), np.ones((n, n)), np.eye(n)
    beside = np.eye(n, k=1) + np.eye(n, k=-1)
    graded = np.logspace(0, -15, n)
    matrices = [
        0 * eye,
        eye,
        ones / 3,
        n * eye - ones,
        2 * eye - beside,
        np.diag(abs(i - n // 2)) + beside,  # Wilkinson's, with pairs of close eigenvalues.
        np.diag(i % 3) + 1e-9 * beside,
        1 / (1 + i + i[:, None]),
        np.minimum(i, i[:, None]) + 1,
        graded * graded[:, None] * (ones + eye),
        np.kron(np.eye(n), ones[:3, :3] - eye[:3, :3])[:n, :n],
    ]
    problems = []
    for a in (sign * a for a in matrices for sign in (1, -1)):
        w, q = np.linalg.eigh(a)
        x = rng.normal(size=n)
        hard = (w[0] * x - a @ x) / np.linalg.norm(x)
        gradients = [0 * x, x, 1e-10 * x, ones[0], eye[0], q[:, -1], hard, hard / 2, hard + 1e-7 * q[:, 0]]
        problems += [(a, b, radius) for b in gradients for radius in (1, 1e3)]
    return tuple(np.array(column, float) for column in zip(*problems))


def chain(n):
    """The second difference. Its eigenvalues are `4 sin(pi k / (2 n + 2))^2`."""
    return scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n + 1, n + 1)).tocsr()[:n, :n]


def grid(*sides):
    return functools.reduce(scipy.sparse.kronsum, map(chain, sides)).tocsr()


def random_graph(n, degree, seed=0):
    """With Gaussian weights, and no loops."""
    rng = np.random.default_rng(seed)
    i, j = rng.integers(n, size=(2, n * degree // 2))
    half = scipy.sparse.csr_array((rng.normal(size=len(i)) * (i != j), (i, j)), (n, n))
    return half + half.T
