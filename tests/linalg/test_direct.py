"""Sparse factorisations on the host, against dense ones."""

import concurrent.futures
import os
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import riemax as rx
from riemax._linalg.direct import ordering
from riemax._linalg.direct.eigenpairs import lowest_eigenvectors
from riemax._linalg.direct.factor import Factor, invert_definite
from riemax._linalg.direct.fill import column_counts
from riemax._linalg.direct.pencil import Pencil
from riemax._linalg.direct.recent import Recent
from riemax._linalg.direct.root import SparseRoot
from riemax._linalg.direct.superlu import SuperLU
from tests.subproblem import oracle
from tests.subproblem.oracle import chain, grid, random_graph


@pytest.mark.parametrize(("n", "degree"), [(1, 0), (7, 0), (40, 1), (60, 3), (30, 20)])
def test_column_counts_are_those_of_elimination(n, degree):
    for seed in range(5):
        graph = random_graph(n, degree, seed)
        filled = (graph.toarray() != 0) | np.eye(n, dtype=bool)
        for j in range(n):
            filled[j:, j:] |= np.outer(filled[j:, j], filled[j:, j])
        assert sorted(column_counts(graph)) == sorted(np.tril(filled).sum(axis=0))


def test_the_foreseen_size_is_that_of_the_factor():
    a = grid(12, 12, 6)
    found = ordering.find_ordering(a)
    assert Factor(a, found).lower.count_nonzero() == found.entries < column_counts(a).sum()


def test_a_dense_row_goes_last():
    n = 50_000
    arrow = scipy.sparse.csr_array((np.ones(n), (np.zeros(n, int), np.arange(n))), (n, n))
    assert ordering.find_ordering(arrow).entries == 2 * n - 1


def test_a_huge_factor_is_foreseen_from_parts_of_the_graph(monkeypatch):
    sizes, order = [], ordering._order
    monkeypatch.setattr(ordering, "memory", lambda: 2**30)
    monkeypatch.setattr(ordering, "_order", lambda graph: sizes.append(graph.shape[0]) or order(graph))
    assert ordering.find_ordering(random_graph(100_000, 10)).order is None
    assert max(sizes) < 50_000


def test_pivots_give_the_inertia():
    a = random_graph(50, 4)
    values, order = np.linalg.eigvalsh(a.toarray()), ordering.find_ordering(a)
    for shift in (values[0] - 1e-9, values[0] + 1e-9, -1, 2):
        factor = Factor(a - shift * scipy.sparse.eye_array(50), order)
        assert np.sum(factor.pivots < 0) == np.sum(values < shift)
    assert not Factor(a, order).is_definite  # It has zeros on its diagonal.


def test_only_a_definite_matrix_is_inverted(sparse_library):
    a = scipy.sparse.csr_array(grid(8, 8, 8))
    dense, order, eye = a.toarray(), ordering.find_ordering(a), scipy.sparse.eye_array(512)
    lowest, b = np.linalg.eigvalsh(dense)[0], np.random.default_rng(0).normal(size=(512, 3))
    inverse = invert_definite(a, order)
    assert isinstance(inverse.solve.__self__, Factor) == (sparse_library == "superlu")
    for right_side in (b, b[:, 1], b[:, :1], np.asfortranarray(b)):
        assert_allclose(inverse.solve(right_side), np.linalg.solve(dense, right_side), atol=1e-12)

    assert invert_definite(a - (lowest - 1e-9) * eye, order) is not None
    assert invert_definite(a - (lowest + 1e-9) * eye, order) is None
    for bad in (np.nan, np.inf):
        spoilt = a.copy()
        spoilt[5, 6] = spoilt[6, 5] = bad
        assert invert_definite(spoilt, order) is None


def test_a_users_options_for_cholmod_are_neither_read_nor_changed(monkeypatch):
    cholmod = pytest.importorskip("cvxopt.cholmod")
    monkeypatch.setattr(cholmod, "options", {"supernodal": 0})  # That would factor an indefinite matrix.
    a = scipy.sparse.csr_array(grid(8, 8, 8) - 2.5 * scipy.sparse.eye_array(512))
    assert invert_definite(a, ordering.find_ordering(a)) is None
    assert cholmod.options == {"supernodal": 0}


def test_recent_results_go_by_every_entry_and_stay_within_their_room():
    recent, a = Recent(2 * 8000), np.zeros(1000)
    assert [recent.get("a", [a], lambda n=n: n) for n in (1, 2)] == [1, 1]
    a[1] = 1  # Not among the entries that pick the result.
    assert recent.get("a", [a], lambda: 3) == 3
    for label in "bcd":
        recent.get(label, [a], lambda: 0)
    assert (recent.get("d", [a], lambda: 4), recent.get("a", [a], lambda: 5)) == (0, 5)


SPECTRA = {
    "repeated": lambda: scipy.sparse.block_diag([chain(40)] * 6),
    "singular": lambda: scipy.sparse.csgraph.laplacian(abs(random_graph(200, 2))),
    "an outlier below a cluster": lambda: scipy.sparse.block_diag([[[-1e6]], chain(400)]),
    "graded": lambda: scipy.sparse.diags_array(np.logspace(-12, 8, 50)),
    "indefinite": lambda: random_graph(300, 4),
    "zero": lambda: scipy.sparse.csr_array((20, 20)),
    "a multiple of the identity": lambda: -3 * scipy.sparse.eye_array(20),
    "as many as rows": lambda: chain(5),
}


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("generalized", [False, True])
def test_lowest_eigenvectors(name, sign, generalized):
    a = scipy.sparse.csr_array(sign * SPECTRA[name]())
    n, size = a.shape[0], abs(a).max()
    m = scipy.sparse.eye_array(n, format="csr") + generalized * chain(n)
    x = lowest_eigenvectors(Pencil(a, m), 5)
    values = np.sum(x * (a @ x), axis=0)
    assert_allclose(x.T @ (m @ x), np.eye(5), atol=1e-10)
    assert_allclose(values, scipy.linalg.eigvalsh(a.toarray(), m.toarray())[:5], rtol=1e-10, atol=1e-14 * size)
    assert abs(a @ x - values * (m @ x)).max() <= 1e-11 * size


@pytest.mark.quick
def test_the_root_under_jit_vmap_and_grad():
    dense = chain(6).toarray() + 1j * (np.eye(6, k=2) - np.eye(6, k=-2)) / 20
    stored, v = BCOO.fromdense(dense), np.arange(6.0) + 1j

    def by_root(values, v):
        root = SparseRoot(rx.as_operator(BCOO((values, stored.indices), shape=(6, 6))))
        return jnp.stack([root.invert(v), root.solve_adjoint(root.solve(v)), root.multiply(root.multiply_adjoint(v))])

    def by_dense(values, v):
        m = BCOO((values, stored.indices), shape=(6, 6)).todense()
        m = (m + m.conj().T) / 2
        return jnp.stack([jnp.linalg.solve(m, v)] * 2 + [m @ v])

    def derivatives(apply):
        gradients = jax.value_and_grad(lambda *args: jnp.sum(abs(apply(*args) - 1j) ** 2), (0, 1))
        return jax.jit(jax.vmap(gradients, (0, None)))(jnp.stack([stored.data, 2 * stored.data]), v)

    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-9), derivatives(by_root), derivatives(by_dense))


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_factors_from_short_lived_threads_are_freed():
    matrix, b = oracle.grid(100, 100).tocsc(), np.ones(100**2)
    resident = lambda: int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE")

    def memory_after(count):
        for _ in range(count):
            with concurrent.futures.ThreadPoolExecutor(1) as thread:
                factors = thread.submit(SuperLU, matrix).result()
            np.testing.assert_allclose(matrix @ factors.solve(b), b)
        return resident(), 8 * factors.L.nnz

    # A leak would keep 100 of L and as many of U. The allocator may keep a few.
    settled, size = memory_after(10)
    assert memory_after(100)[0] < settled + 60 * size
