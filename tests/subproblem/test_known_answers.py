"""Small problems that trap other solvers, big batches, and public matrices."""

import functools

import jax
import numpy as np
import pytest
import scipy.io
import scipy.sparse.linalg
from numpy.testing import assert_allclose

import riemax as rx
from riemax.subproblem import Dense, DoubleStart, Lanczos, Reflection
from tests.subproblem.oracle import assert_solved, optimum, planted, value_at

TURN = np.array([[0.6, -0.8], [0.8, 0.6]])
TRAPS = [  # A, b, radius, value, multiplier, hard case
    (np.diag([-1, 2]), [0, 3], 2, -3.5, -1, True),
    (TURN @ np.diag([-1, 2]) @ TURN.T, TURN @ [0, 3], 2, -3.5, -1, True),
    (np.diag([-1, 1]), [0.1, 0], 1, -0.6, -1.1, False),
    (np.zeros((2, 2)), [0, 0], 2, 0, 0, True),
    (-np.eye(2), [0, 0], 2, -2, -1, True),
    (3 * np.eye(2), [3, 4], 2, -4, 0.5, False),
    (np.diag([1, 2]), [0, 5], 1, -4, -3, False),
]


@pytest.mark.parametrize("method", [Dense(), Lanczos(), DoubleStart(), Reflection()], ids=lambda m: type(m).__name__)
def test_traps_under_vmap_beside_a_nan(method):
    a, b, radius, value, mu, hard = (np.array(column, float) for column in zip(*TRAPS, TRAPS[0]))
    a[-1, 0, 0] = np.nan
    sol = jax.jit(jax.vmap(functools.partial(rx.btrs, method=method)))(a, b, radius)
    assert sol.status.tolist() == [rx.Status.CONVERGED] * len(TRAPS) + [rx.Status.INVALID_INPUT]
    np.testing.assert_allclose(sol.value[:-1], value[:-1], atol=1e-12)
    np.testing.assert_allclose(sol.multiplier[:-1], mu[:-1], atol=1e-11)
    np.testing.assert_allclose(abs(sol.x[0]), [3**0.5, 1], atol=1e-10)
    np.testing.assert_allclose(sol.x[2], [-1, 0], atol=1e-10)
    assert sol.hard_case[:-1].tolist() == hard[:-1].astype(bool).tolist()


@pytest.mark.slow_for("float64")
def test_batch_of_4096_with_one_nan(dtype):
    a, b = (v.astype(dtype) for v in planted(np.random.default_rng(0), 4096, 32)[:2])
    solve = jax.jit(jax.vmap(rx.btrs))
    sol = solve(a, b)
    best, scale = optimum(a, b)
    assert sol.success.all()
    assert np.max(abs(value_at(a, b, sol.x) - best) / scale) <= (1e-12 if dtype == "float64" else 1e-5)

    a[7, 3, 3] = np.nan
    spoilt = solve(a, b)
    assert spoilt.status[7] == rx.Status.INVALID_INPUT
    for before, after in zip(jax.tree.leaves(sol), jax.tree.leaves(spoilt)):
        np.testing.assert_array_equal(np.delete(before, 7, 0), np.delete(after, 7, 0))


@pytest.mark.parametrize("method", [Dense(), Lanczos()], ids=lambda m: type(m).__name__)
def test_seventeen_decades_of_spectrum(method):
    rng = np.random.default_rng(0)
    a, b = np.diag(np.logspace(-12, 5, 30)), 1e-6 * rng.normal(size=30) / 30**0.5
    sol = rx.trs(a, b, method=method)
    best, scale = optimum(a, b, ball=True)
    assert value_at(a, b, sol.x) - best <= min(sol.gap, 1e-12 * scale)
    # The optimum is 4e-12 of the scale, which only a factorisation resolves.
    assert sol.success == isinstance(method, Dense) == (sol.gap <= 1e-6 * abs(best))


def eigenpairs_seen_from(matrix, vectors, depth=150):
    """All eigenpairs. Where that would take a minute, ARPACK's lowest and the Ritz pairs of a deep Krylov space."""
    if matrix.shape[0] < 2000:
        return np.linalg.eigh(matrix.toarray().astype(float))
    matrix = matrix.tocsr().astype(float)
    basis = np.linalg.qr(np.c_[scipy.sparse.linalg.eigsh(matrix, 10, which="SA", v0=vectors[0])[1], *vectors])[0]
    for _ in range(depth):
        block = matrix @ basis[:, -len(vectors) :]
        for _ in range(2):
            block = np.linalg.qr(block - basis @ (basis.T @ block))[0]
        basis = np.c_[basis, block]
    w, rotation = np.linalg.eigh(basis.T @ (matrix @ basis))
    return w, basis @ rotation


SLOW_MATRICES = ["plat362", "494_bus", "dwt_992", "1138_bus", "bcspwr10"]


@pytest.mark.parametrize(
    "name", ["bcsstk03", "gr_30_30", *(pytest.param(n, marks=pytest.mark.slow) for n in SLOW_MATRICES)]
)
@pytest.mark.slow_for("gr_30_30")
def test_public_matrices(data, name):
    matrix = scipy.io.mmread(data / "matrices" / f"{name}.mtx")
    random, x = np.random.default_rng(0).normal(size=(2, matrix.shape[0]))
    w, q = eigenpairs_seen_from(matrix, [random, x])
    hard = w[0] * x - matrix @ x
    for solve in (rx.btrs, rx.trs):
        for radius in (0.01, 1, 100):
            for b in (random, hard * radius / np.linalg.norm(x)):
                sol = solve(matrix, b, radius, method=Lanczos())
                best, scale = optimum(None, b, radius, ball=solve is rx.trs, eigh=(w, q))
                found = np.asarray(sol.x)
                assert sol.success
                assert abs(found @ (matrix @ found / 2 + b) - best) <= 1e-12 * scale


def section_8(gap, seed=0, n=2000):
    """A test problem of Mor, Shustin and Avron, in the basis of its eigenvectors."""
    rng = np.random.default_rng(seed)
    w = np.concatenate([np.linspace(-5, 10, n // 4), 1e-3 * rng.normal(size=n - n // 4)])
    x = rng.normal(size=n)
    x /= np.linalg.norm(x)
    return w, -(w + 5 + gap) * x, x


@pytest.mark.parametrize(("gap", "most"), [(2, 80), (1e-8, 450), (0, 450)])
def test_products_on_the_papers_problems(gap, most):
    w, b, x = section_8(gap)
    sol = rx.btrs(np.diag(w), b)
    best = x @ (w * x / 2 + b)
    assert sol.success and abs(sol.value / best - 1) <= 1e-12
    assert sol.matvecs <= most


@pytest.mark.delicate
@pytest.mark.parametrize("ball", [False, True])
@pytest.mark.slow_for("float64")
def test_without_a_stored_basis_the_first_space_stops_halfway(ball, dtype):
    """Multipliers from far below the spectrum to on it, and for the ball near 0 on either side."""
    rng, n = np.random.default_rng(0), 300
    gaps, lowest = np.meshgrid([10, 1, 1e-2, 1e-4, 1e-7, 0], [-1, 1 - 1e-7, 1, 1 + 1e-7, 30])
    values = lowest.reshape(-1, 1) + np.linspace(0, 8, n)
    x = rng.normal(size=values.shape)
    b = -(values - (lowest - gaps).reshape(-1, 1)) * x / np.linalg.norm(x, axis=1, keepdims=True)
    values, b = values.astype(dtype), b.astype(dtype)

    def solve(vectors):
        method = rx.subproblem.Lanczos(max_vectors=vectors)
        one = lambda pair: (rx.trs if ball else rx.btrs)(lambda v: pair[0] * v, pair[1], method=method)
        return jax.lax.map(one, (values, b))

    lean, twice = solve(1), solve(2)
    assert_solved(lean, values[:, None] * np.eye(n, dtype=dtype), b, 1, ball)
    assert dtype == "float32" or np.all(lean.matvecs[:2] < twice.matvecs[:2])
    assert_allclose(lean.x[gaps.ravel() >= 1], twice.x[gaps.ravel() >= 1], atol=1e-9 if dtype == "float64" else 1e-4)


@pytest.mark.delicate
@pytest.mark.parametrize("kind", ["general", "low rank", "zero"])
@pytest.mark.slow_for("float64")
def test_both_spaces_share_the_passes_over_a_large_array(kind, dtype):
    rng, n = np.random.default_rng(0), 1030
    factor = rng.normal(size=(n, {"general": n, "low rank": 2, "zero": 0}[kind]))
    a = (factor * np.resize([-1, 2], factor.shape[1])) @ factor.T / n
    a, lowest = ((a + a.T) / 2).astype(dtype), np.linalg.eigh(a)[1][:, 0]
    b = rng.normal(size=n)
    for gradient in (b, 1e-3 * (b - (b @ lowest) * lowest), 0 * b):
        assert_solved(rx.btrs(a, gradient.astype(dtype)), a, gradient.astype(dtype), 1, False)
