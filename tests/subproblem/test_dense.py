"""The answers of the dense method, on the C++ kernel and in plain JAX."""

import jax
import numpy as np
import pytest
import scipy.io

import riemax as rx
from tests.native.support import assert_identical
from tests.subproblem.oracle import (
    assert_solved,
    awkward,
    from_rounded_products,
    optimum,
    planted,
    structured,
    value_at,
    with_spectrum,
)

pytestmark = [pytest.mark.usefixtures("dense_path"), pytest.mark.gpu]

BTRS, TRS = jax.jit(jax.vmap(rx.btrs)), jax.jit(jax.vmap(rx.trs))
MATRICES = ["1138_bus", "494_bus", "bcspwr10", "bcsstk03", "bcsstk13", "dwt_992", "gr_30_30", "plat362"]
BOTH_LAYOUTS = [7, 83]  # The kernel has an instance in each lane up to n = 80.


def assert_both_solved(problems, dtype):
    a, b, radius = (np.asarray(v, dtype) for v in problems)
    eigh = np.linalg.eigh(a.astype(float))
    for solve, ball in ((BTRS, False), (TRS, True)):
        assert_solved(solve(a, b, radius), a, b, radius, ball, optimum(a, b, radius, ball, eigh))


@pytest.mark.parametrize(("n", "count"), [pytest.param(3, 4000, marks=pytest.mark.quick), (16, 1500), (90, 150)])
def test_awkward_problems(n, count, dtype):
    assert_both_solved(awkward(np.random.default_rng(n), count, n), dtype)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "count"), [(2, 200_000), (3, 300_000), (5, 200_000), (8, 200_000), (16, 70_000), (32, 25_000), (128, 5_000)]
)
def test_a_million_awkward_problems(n, count, dtype):
    assert_both_solved(awkward(np.random.default_rng([n, count]), count, n), dtype)


@pytest.mark.parametrize("n", [6, 81, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2, 21, 80, 200, 400))])
def test_structured_problems(n, dtype):
    assert_both_solved(structured(np.random.default_rng(0), n), dtype)


@pytest.mark.parametrize("n", [8, 32, 128])
@pytest.mark.slow_for("plain-float64-128", "plain-float32-128")
def test_diagonal_blocks_of_public_matrices(data, n, dtype):
    rng, blocks = np.random.default_rng(0), []
    for name in MATRICES:
        matrix = scipy.io.mmread(data / "matrices" / f"{name}.mtx").tocsr()
        blocks += [matrix[i : i + n, i : i + n].toarray() for i in range(0, matrix.shape[0] - n + 1, n)]
    a = np.array(blocks, float)
    w, x = np.linalg.eigvalsh(a), rng.normal(size=a.shape[:2])
    hard = (w[:, :1] * x - np.einsum("kij,kj->ki", a, x)) / np.linalg.norm(x, axis=1, keepdims=True)
    for b, radius in ((x, 10 ** rng.uniform(-4, 4, len(a))), (hard, np.ones(len(a))), (x * w[:, -1:], np.ones(len(a)))):
        assert_both_solved((a, b, radius), dtype)


def test_the_ends_of_the_floating_point_range(dtype):
    a, b, _ = planted(np.random.default_rng(0), 40, 5)
    a[20:] += 4 * np.eye(5)
    best, size = optimum(a, b, ball=True)
    far = 0.9 * np.finfo(dtype).maxexp
    for matrix, length in ((far, 0), (-far, 0), (-far / 2, far / 2), (far / 2, -far / 2), (0, far / 2), (0, -far / 2)):
        scale, radius = 2.0 ** int(matrix), 2.0 ** int(length)
        sol = TRS(*(np.asarray(v, dtype) for v in (scale * a, scale * radius * b, np.full(40, radius))))
        assert sol.success.all()
        error = value_at(a, b, np.asarray(sol.x, float) / radius) - best
        assert np.all(abs(error) <= 20 * np.finfo(dtype).eps * size)


def test_terms_of_a_product_that_would_underflow(dtype):
    """Every entry is a normal number, but not the matrix's small ones times x's small one."""
    a, x = np.array([[-1, 0.01], [0.01, 1]]), np.array([np.sqrt(1 - 0.02**2), 0.02])
    scale = 2.0**12 * float(np.finfo(dtype).tiny)
    sol = rx.btrs((scale * a).astype(dtype), (scale * (-2 * x - a @ x)).astype(dtype))
    assert sol.success
    np.testing.assert_allclose(sol.x, x, atol=10 * np.finfo(dtype).eps)
    np.testing.assert_allclose(float(sol.multiplier) / scale, -2, rtol=10 * np.finfo(dtype).eps)


@pytest.mark.parametrize("n", [2, *BOTH_LAYOUTS])
def test_gradients_of_every_size_beside_the_matrix(n, dtype):
    rng, count = np.random.default_rng(0), 3000 if n < 10 else 300
    sizes = 2 ** np.linspace(0.8 * np.finfo(dtype).minexp, 0.4 * np.finfo(dtype).maxexp, count)
    a = planted(rng, count, n)[0]
    a[::3] += 2 * n * np.eye(n)
    assert_both_solved((a, sizes[:, None] * rng.normal(size=(count, n)), np.ones(count)), dtype)


def test_a_graded_matrix_keeps_its_small_eigenvalues(dtype):
    i, grades = np.arange(10), np.logspace(0, -5 if dtype == "float32" else -9, 10)
    a, x = grades[:, None] * (np.eye(10) + 0.5 ** abs(i - i[:, None])) * grades, 1 / grades
    sol = rx.trs(a.astype(dtype), (-a @ x).astype(dtype), 10 * np.linalg.norm(x))
    assert sol.success and not sol.on_boundary
    np.testing.assert_allclose(sol.x, x, rtol=1000 * np.finfo(dtype).eps)


def test_a_stiff_diagonal_matrix_has_an_accurate_multiplier(dtype):
    sol = rx.btrs(np.diag([1, 2, 1 / np.finfo(dtype).eps]).astype(dtype), np.ones(3, dtype))
    assert (1 - sol.multiplier) ** -2 + (2 - sol.multiplier) ** -2 == pytest.approx(1, abs=1e-3)


def test_a_small_interior_minimiser_has_all_its_digits(dtype):
    rng = np.random.default_rng(0)
    a, b = with_spectrum(rng, np.linspace(1, 3, 6))[0].astype(dtype), rng.normal(size=6).astype(dtype)
    sol = jax.vmap(rx.trs, (None, None, 0))(a, b, np.array([1e2, 1e10, 1e18], dtype))
    assert sol.success.all() and not sol.on_boundary.any() and not sol.multiplier.any()
    assert np.max(abs(sol.x + np.linalg.solve(a.astype(float), b))) <= 20 * np.finfo(dtype).eps


def test_the_minimiser_and_the_hard_case_are_the_planted_ones():
    a, b, x = planted(np.random.default_rng(0), 400, 12, gaps=(1, 1e-3, 1e-8, 0))
    sol = BTRS(a, b, np.ones(400))
    np.testing.assert_allclose(sol.x[::4], x[::4], atol=1e-13)
    np.testing.assert_allclose(sol.x[1::4], x[1::4], atol=1e-10)
    np.testing.assert_array_equal(sol.hard_case, np.arange(400) % 4 == 3)


@pytest.mark.parametrize("n", BOTH_LAYOUTS)
def test_each_fault_is_reported_and_touches_no_other_instance(n, dtype):
    a, b, _ = (v.astype(dtype) for v in planted(np.random.default_rng(0), 64, n))
    radius, tol = np.ones(64, dtype), np.full(64, 1e-5, dtype)
    solve = jax.jit(jax.vmap(lambda a, b, radius, tol: rx.trs(a, b, radius, tol=tol)))
    sound = jax.device_get(solve(a, b, radius, tol))
    a, b, radius, tol = (v.copy() for v in (a, b, radius, tol))
    a[0, 0, -1], a[2, -1, 0], a[4, -1, -1], a[6] = np.nan, np.nan, np.inf, -np.inf
    a[8, 1, -1] += 0.01
    b[10, -1], b[12, 0] = np.nan, np.inf
    radius[14:22:2] = 0, -1, np.inf, np.nan
    tol[22:26:2] = 0, np.nan
    radius[26] = np.finfo(dtype).max  # Valid, but the value overflows.
    spoilt, bad = jax.device_get(solve(a, b, radius, tol)), np.arange(0, 28, 2)
    assert spoilt.status[bad].tolist() == [rx.Status.INVALID_INPUT] * 13 + [rx.Status.NON_FINITE]
    assert np.isnan(spoilt.x[bad[:-1]]).all() and np.all(spoilt.gap[bad[:-1]] == np.inf)
    assert not spoilt.hard_case[bad[:-1]].any() and not spoilt.on_boundary[bad[:-1]].any()
    assert_identical(*jax.tree.map(lambda field: np.delete(field, bad, 0), (sound, spoilt)))


def test_a_tolerance_below_rounding_is_not_met():
    a, b, _ = planted(np.random.default_rng(0), 1, 5)
    assert rx.btrs(a[0], b[0], tol=1e-18).status == rx.Status.STALLED


def test_a_warm_start_and_a_norm_are_checked_too():
    a, b, _ = planted(np.random.default_rng(0), 4, 3)
    x0, norm = np.ones((4, 3)), np.ones((4, 3))
    x0[0, 1], norm[1, 2], a[2, 0, 1] = np.nan, -1, 5
    sol = jax.vmap(lambda a, b, x0, norm: rx.btrs(a, b, x0=x0, norm=norm))(a, b, x0, norm)
    assert sol.status.tolist() == [rx.Status.INVALID_INPUT] * 3 + [rx.Status.CONVERGED]


@pytest.mark.parametrize("n", [4, 30, 83])
def test_a_matrix_from_a_gpus_product_stands_for_its_symmetric_part(n):
    a, b = from_rounded_products(np.random.default_rng(n), 200, n)
    radius = np.ones(200, "float32")
    assert_solved(BTRS(a, b, radius), (a.astype(float) + a.mT) / 2, b, radius, ball=False)


@pytest.mark.slow_for("kernel")
def test_independent_batches_in_one_program_do_not_wait_for_each_other():
    a, b, _ = planted(np.random.default_rng(0), 256, 32)
    solve = jax.jit(lambda a, b: [jax.vmap(rx.btrs)(k * a, k * b).value / k for k in (1, 2, 3)])
    best, _ = optimum(a, b)
    for _ in range(30):
        np.testing.assert_allclose(solve(a, b), [best] * 3, rtol=1e-12)
