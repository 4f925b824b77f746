"""A sparse B gives the geometry that the dense one does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import riemax as rx
from tests.subproblem.oracle import chain, random_graph

N = 12
B = random_graph(N, 3) + 9 * scipy.sparse.eye_array(N)
TWIST = 1j * (scipy.sparse.eye_array(N, k=2) - scipy.sparse.eye_array(N, k=-2))
A = np.diag(np.arange(1.0, N + 1))
KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("kind", "retraction", "b"),
    [
        (rx.GeneralizedStiefel, "qr", B.astype("float32")),
        pytest.param(rx.GeneralizedGrassmann, "polar", B + TWIST, marks=pytest.mark.slow),
        pytest.param(rx.GeneralizedStiefel, "cayley", B + TWIST, marks=pytest.mark.slow),
        pytest.param(rx.GeneralizedGrassmann, "exp", B, marks=pytest.mark.slow),
    ],
)
def test_every_operation(kind, retraction, b):
    @jax.jit
    def operations(m, x, g):
        cost = lambda x: jnp.sum(x.conj() * (A.astype(x.dtype) @ x)).real ** 2
        v = m.project(x, g) / 4
        y = m.retract(x, v)
        found = [v, y, m.inner(x, v, v), m.egrad_to_rgrad(x, g), rx.hvp(cost, m)(x, v), m.nearest(x + g), m.exp(x, v)]
        return [*found, m.log(x, y)] if kind is rx.GeneralizedGrassmann else found

    sparse, dense = (kind(N, 3, matrix, retraction=retraction) for matrix in (b, b.toarray()))
    x = sparse.random_point(KEY, b.dtype)
    assert sparse.contains(x) and dense.contains(x) and not sparse.contains(1.01 * x)
    g = jax.random.normal(KEY, x.shape, x.dtype) / 3
    for ours, theirs in zip(operations(sparse, x, g), operations(dense, x, g)):
        assert ours.dtype == theirs.dtype
        assert_allclose(ours, theirs, atol=300 * np.finfo(b.dtype).eps * abs(theirs).max())


@pytest.mark.slow
def test_the_derivative_of_a_solve_in_b():
    stored = BCOO.from_scipy_sparse(B)

    def lowest(t):
        manifold = rx.GeneralizedGrassmann(N, 2, BCOO((t * stored.data, stored.indices), shape=B.shape))
        x = rx.minimize(lambda x: jnp.sum(x * (A @ x)), manifold).x
        return jnp.sum(x * (A @ x))

    total = scipy.linalg.eigvalsh(A, B.toarray())[:2].sum()
    assert_allclose(jax.jit(jax.vmap(jax.grad(lowest)))(np.array([1.0, 2])), [-total, -total / 4], rtol=1e-7)


def test_a_large_one_stays_sparse_and_a_bad_one_is_refused():
    n = 100_000
    b = chain(n) + scipy.sparse.eye_array(n)
    x = rx.GeneralizedStiefel(n, 2, b).random_point(KEY)
    assert_allclose(x.T @ (b @ x), np.eye(2), atol=1e-12)
    for bad in (random_graph(N, 3), scipy.sparse.triu(B)):
        with pytest.raises(ValueError, match="B must be symmetric"):
            rx.GeneralizedStiefel(N, 2, bad)
