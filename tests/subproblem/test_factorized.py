"""Sparse subproblems by factorisations, and the default method's choice of them."""

import functools

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import riemax as rx
from riemax._linalg.direct import ordering, pencil
from riemax.subproblem import Augmented, Dense, Factorized, Lanczos
from tests.subproblem.oracle import assert_solved, awkward, chain, grid, optimum, random_graph, structured, value_at

SOLVE = {False: rx.btrs, True: rx.trs}
MATRICES = ["bcsstk03", "plat362", "494_bus", "gr_30_30", "dwt_992", "1138_bus", "bcsstk13", "bcspwr10"]


def stiff(n=300):
    """A with eigenvalues from 1e-4 to 1e12, and its exact eigendecomposition: a chain beside a diagonal."""
    k = np.arange(1, n + 1)
    values = np.r_[4 * np.sin(np.pi * k / (2 * n + 2)) ** 2, np.logspace(1, 12, 20)]
    vectors = scipy.linalg.block_diag(np.sin(np.pi * np.outer(k, k) / (n + 1)) * (2 / (n + 1)) ** 0.5, np.eye(20))
    return scipy.sparse.block_diag([chain(n), scipy.sparse.diags_array(values[n:])], "csr"), (values, vectors)


@pytest.fixture
def factorizations(monkeypatch):
    calls, factor = [], pencil.Pencil.factor
    monkeypatch.setattr(pencil.Pencil, "factor", lambda *args: calls.append(None) or factor(*args))
    return calls


@pytest.mark.parametrize("ball", [False, True])
@pytest.mark.parametrize(("n", "count"), [(1, 20), (12, 100), pytest.param(40, 1000, marks=pytest.mark.slow)])
def test_awkward_problems(ball, n, count, dtype):
    rng = np.random.default_rng(n)
    problems = zip(awkward(rng, count, n), structured(rng, n))
    a, b, radius = (np.concatenate([x, y[:: 1 if count > 100 else 5]]).astype(dtype) for x, y in problems)
    # Its factors, in float64, resolve an optimum to six digits down to this share of the scale.
    assert_solved(
        jax.vmap(functools.partial(SOLVE[ball], method=Factorized()))(a, b, radius), a, b, radius, ball, least=1e-7
    )


@pytest.mark.parametrize("ball", [False, True])
@pytest.mark.parametrize("method", [None, Factorized()], ids=["default", "named"])
@pytest.mark.gpu
def test_the_gap_is_small_beside_the_optimum(ball, method):
    a, (values, vectors) = stiff()
    b = np.random.default_rng(0).normal(size=len(values))
    hard = b - vectors[:, 0] * (vectors[:, 0] @ b)
    for gradient, radius in [(b, 1e-6), (b, 1), (b, 1e3), (b, 1e6), (hard, 1e6), (0 * b, 1)]:
        sol = SOLVE[ball](a, gradient, radius, method=method)
        best, _ = optimum(None, gradient, radius, ball, (values, vectors))
        assert sol.success and sol.value - sol.gap <= best + 1e-14 * abs(best) and sol.gap <= 1e-9 * abs(best)
        assert_allclose(value_at(a.toarray(), gradient, sol.x), best, rtol=1e-9)
    assert sol.hard_case == (not ball)


def test_a_few_huge_eigenvalues_do_not_excuse_a_poor_answer():
    """Lanczos's method soon meets a tolerance relative to the norm of this matrix."""
    values = np.r_[np.linspace(1, 2, 50), 1e15]
    b = np.ones(51)
    sol = rx.btrs(scipy.sparse.diags_array(values), b)
    assert sol.success
    assert_allclose(sol.value, optimum(None, b, eigh=(values, np.eye(51)))[0], rtol=1e-11)


def test_a_singular_matrix_leaves_the_solution_inside():
    a = scipy.sparse.csgraph.laplacian(abs(grid(6, 6)))
    b = a @ np.arange(36.0)
    sol = rx.trs(a, b, 1e3, method=Factorized())
    assert sol.success and not sol.on_boundary
    assert_allclose(sol.value, -np.arange(36) @ b / 2, rtol=1e-12)


def test_a_point_a_hair_inside_the_sphere_is_not_interior():
    a, b = scipy.sparse.diags_array(np.logspace(0, 9, 50)), np.ones(50)
    for radius in np.logspace(-6, 0, 40):
        sol = rx.trs(a, b, radius, method=Factorized())
        assert sol.success and sol.on_boundary
        assert_allclose((a.diagonal() - sol.multiplier) * sol.x, -b, rtol=1e-4)


def test_a_well_conditioned_problem_is_not_factored(factorizations):
    a, b = grid(30, 30), np.random.default_rng(0).normal(size=900)
    default, lanczos = rx.btrs(a, b), rx.btrs(a, b, method=Lanczos())
    assert default.success and default.matvecs == lanczos.matvecs and not factorizations
    # The two are different programs, which need not round alike.
    for ours, expected in zip(jax.tree.leaves(default), jax.tree.leaves(lanczos), strict=True):
        assert_allclose(ours, expected, rtol=1e-14, atol=1e-14)


def test_few_factorizations_and_fewer_from_a_warm_start(factorizations):
    a, b = grid(30, 30) - 3 * scipy.sparse.eye_array(900), np.random.default_rng(0).normal(size=900)
    sol = rx.btrs(a, b, 100, method=Factorized())
    assert sol.success and len(factorizations) <= 4
    factorizations.clear()
    assert rx.btrs(a, b, 100, method=Factorized(), x0=sol.x).success and len(factorizations) == 1


def test_a_factor_that_does_not_fit(monkeypatch):
    monkeypatch.setattr(ordering, "memory", lambda: 1000)
    a, b = chain(2000), np.random.default_rng(0).normal(size=2000)
    with pytest.raises(MemoryError, match=r"would take about .* use rx.subproblem.Lanczos"):
        rx.btrs(a, b, method=Factorized())
    with pytest.raises(ValueError, match="factor of norm would take"):
        rx.btrs(a, b, norm=a, method=Factorized())
    assert jax.jit(lambda b: rx.btrs(a, b, method=Factorized()))(b).status == rx.Status.INVALID_INPUT
    sol = rx.btrs(a, b, 1e6)
    assert sol.success and sol.matvecs > 2000


@pytest.mark.quick
@pytest.mark.slow_for("float64")
def test_a_traced_batch_of_matrices_beside_a_nan(dtype):
    a, eigh = stiff(100)
    stored, b = BCOO.from_scipy_sparse(a.astype(dtype)), np.ones(120, dtype)
    solve = lambda factor: rx.btrs(BCOO((factor * stored.data, stored.indices), shape=a.shape), factor * b, 100)
    sol = jax.jit(jax.vmap(solve))(np.array([1, 4, np.nan], dtype))
    assert sol.status.tolist() == [rx.Status.CONVERGED] * 2 + [rx.Status.INVALID_INPUT] and sol.x.dtype == dtype
    best, _ = optimum(None, b, 100, eigh=eigh)
    assert_allclose(sol.value[:2], [best, 4 * best], rtol=1e-10 if dtype == "float64" else 1e-5)


def test_an_exported_program_goes_without_factors():
    a = rx.as_operator(chain(50))
    exported = jax.export.export(jax.jit(lambda b: rx.btrs(a, b).value))(np.ones(50))
    assert_allclose(exported.call(np.ones(50)), optimum(chain(50).toarray(), np.ones(50))[0], rtol=1e-12)


@pytest.mark.parametrize(
    ("method", "kind"),
    [
        (None, float),
        (Lanczos(), float),
        (Factorized(), complex),
        pytest.param(Dense(), float, marks=pytest.mark.slow),
        pytest.param(Lanczos(), complex, marks=pytest.mark.slow),
    ],
)
def test_a_sparse_norm(method, kind):
    n, rng = 30, np.random.default_rng(0)
    twist = scipy.sparse.eye_array(n, k=3) - scipy.sparse.eye_array(n, k=-3)
    a, m = random_graph(n, 4), chain(n) + scipy.sparse.diags_array(rng.uniform(1, 9, n))
    a, m, b = (a + 1j * twist, m + 0.3j * twist, np.ones(n) + 1j) if kind is complex else (a, m, np.ones(n))
    sol = rx.btrs(a, b, 2, norm=m, method=method)
    values, vectors = scipy.linalg.eigh(a.toarray(), m.toarray())
    assert sol.success and sol.residual < 1e-8
    assert_allclose(sol.value, optimum(None, abs(vectors.conj().T @ b), 2, eigh=(values, np.eye(n)))[0], rtol=1e-12)
    assert_allclose(a @ sol.x + b, sol.multiplier * (m @ sol.x), atol=1e-8)
    with pytest.raises(ValueError, match="norm must be symmetric positive definite"):
        rx.btrs(a, b, 2, norm=-m, method=method)


def test_a_large_sparse_norm_stays_sparse():
    n = 20_000
    sol = rx.btrs(chain(n), np.zeros(n), norm=scipy.sparse.eye_array(n) + chain(n))
    lowest = 4 * np.sin(np.pi / (2 * n + 2)) ** 2
    assert sol.success
    assert_allclose(sol.value, lowest / (1 + lowest) / 2, rtol=1e-7)


@pytest.mark.parametrize("method", [Factorized(), pytest.param(None, marks=pytest.mark.slow)], ids=["named", "default"])
def test_derivatives_on_a_stiff_matrix(method):
    a, m = (BCOO.from_scipy_sparse(x) for x in (stiff(100)[0], scipy.sparse.eye_array(120) + chain(120) / 4))
    b = np.random.default_rng(0).normal(size=120)

    def outcome(p):
        scaled = lambda x, t: BCOO((x.data * jnp.where(x.data < 0, t, 1), x.indices), shape=x.shape)
        sol = rx.btrs(scaled(a, p[0]), b + p[1], 100 * p[2], norm=scaled(m, p[3]), method=method)
        return sol.x @ b + sol.value + sol.multiplier

    p, step, both = np.array([0.9, 0.0, 1.0, 1.0]), 1e-6, jax.jit(jax.value_and_grad(outcome))
    differences = [(both(p + h)[0] - both(p - h)[0]) / (2 * step) for h in step * np.eye(4)]
    assert_allclose(both(p)[1], differences, rtol=1e-5)


def test_certify_bounds_a_spectrum_that_lanczos_cannot():
    a, b = scipy.sparse.diags_array(np.logspace(0, 9, 3000)) + chain(3000), np.ones(3000)
    verdict = rx.subproblem.certify(a, b, rx.btrs(a, b, 10, method=Factorized()).x, 10)
    assert verdict.success and verdict.matvecs < 1000


def test_what_it_cannot_take():
    with pytest.raises(TypeError, match="needs the entries of A"):
        rx.btrs(lambda v: v, np.ones(3), method=Factorized())
    with pytest.raises(ValueError, match="without Augmented"):
        rx.trs(chain(3), np.ones(3), method=Augmented(Factorized()))
    with pytest.raises(ValueError, match="A must be symmetric"):
        rx.btrs(scipy.sparse.triu(chain(3)), np.ones(3), method=Factorized())


@pytest.mark.parametrize("ball", [False, True])
@pytest.mark.parametrize("name", [pytest.param(n, marks=[] if n == "494_bus" else pytest.mark.slow) for n in MATRICES])
def test_public_matrices_at_every_radius(data, name, ball, sparse_library):
    """For any mu below the spectrum, weak duality bounds the optimum. A dense Cholesky factor gives that bound."""
    a = scipy.io.mmread(data / "matrices" / f"{name}.mtx").tocsr().astype(float)
    operator, dense, b = rx.as_operator(a), a.toarray(), np.random.default_rng(0).normal(size=a.shape[0])
    for radius in 10.0 ** np.arange(-6, 7, 2):
        sol = jax.device_get(SOLVE[ball](operator, b, radius))
        terms = abs(sol.x) @ (abs(a) @ abs(sol.x))
        assert sol.success and sol.gap <= 1e-9 * abs(sol.value) + 1e-13 * terms
        assert np.linalg.norm(sol.x) <= radius * (1 + 1e-14)

        mu = sol.multiplier - sol.on_boundary * (1e-9 * abs(sol.value) + 1e-14 * terms) / radius**2
        factor = scipy.linalg.cho_factor(dense - mu * np.eye(len(b)))
        bound = (mu * radius**2 - b @ scipy.linalg.cho_solve(factor, b)) / 2
        assert value_at(dense, b, sol.x) - bound <= 2e-9 * abs(bound) + 1e-13 * terms


@pytest.mark.slow
def test_no_linear_term_in_a_sparse_norm():
    singular = scipy.sparse.csgraph.laplacian(abs(chain(50))).tocsr()
    m = singular + scipy.sparse.eye_array(50) / 10_000
    sol = rx.btrs(0 * singular, np.zeros(50), 10, norm=m)
    assert sol.success
    assert_allclose(sol.x @ (m @ sol.x), 100)
    sol = rx.trs(singular, np.zeros(50), norm=m, method=Factorized())
    assert sol.success and abs(sol.value) < 1e-12


@pytest.mark.parametrize(("n", "dense"), [(50, False), (50, True), (300, False), (300, True), (2000, False)])
@pytest.mark.slow_for("300")
def test_the_gap_allows_for_an_ill_conditioned_norm(n, dense):
    a, m = -scipy.sparse.eye_array(n), chain(n) @ chain(n)
    sol = rx.btrs(a.toarray() if dense else a, np.zeros(n), norm=m.toarray() if dense else m)
    best = -1 / (2 * (2 * np.sin(np.pi / (2 * n + 2))) ** 4)
    assert abs(sol.value - best) <= sol.gap and sol.success == (n < 2000)
