import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse

import riemax as rx

RNG = np.random.default_rng(0)
SCATTERED = scipy.sparse.random(60, 60, 0.15, rng=RNG)
HUB = scipy.sparse.vstack([np.ones((1, 50)), scipy.sparse.random(59, 50, 0.05, rng=RNG)])
MATRICES = {
    "banded": scipy.sparse.diags([1.0, -2, 3], [-2, 0, 5], (40, 50)),
    "symmetric": SCATTERED + SCATTERED.T,
    "one-dense-row": HUB,
    "empty": scipy.sparse.csr_array((4, 3)),
    "pattern": SCATTERED.astype(bool),
    "duplicates": scipy.sparse.coo_array(([1, 2, 3], ([0, 0, 1], [1, 1, 0])), (2, 2)),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.quick] * (n == "one-dense-row")) for n in MATRICES]
)
def test_sparse_products_and_their_derivatives(name):
    dense = MATRICES[name].toarray().astype(float)
    v, w = np.random.default_rng(1).normal(size=(dense.shape[1], 3)), np.arange(len(dense), dtype=float)

    @jax.jit
    def products(a):
        curvature = jax.hessian(lambda u: jnp.sum((a @ u) ** 2) / 2)(v[:, 0])
        return (
            a @ v,
            a @ v[:, 0],
            w @ a,
            jax.vmap(a.__matmul__)(v.T),
            jax.grad(lambda u: w @ (a @ u))(v[:, 0]),
            curvature,
        )

    expected = dense @ v, dense @ v[:, 0], w @ dense, (dense @ v).T, w @ dense, dense.T @ dense
    for got, want in zip(products(rx.as_operator(MATRICES[name])), expected):
        np.testing.assert_allclose(got, want, atol=1e-12)


def test_float32_stays_float32():
    assert (rx.as_operator(HUB.astype("float32")) @ np.ones(50, "float32")).dtype == "float32"


def test_a_traced_sparse_matrix_is_differentiable():
    matrix, v = sparse.BCOO.fromdense(HUB.toarray(), nse=HUB.nnz + 3), np.arange(50.0)
    total = lambda data: jnp.sum(rx.as_operator(sparse.BCOO((data, matrix.indices), shape=matrix.shape)) @ v)
    value, grad = jax.jit(jax.value_and_grad(total))(matrix.data)
    assert value == pytest.approx((HUB @ v).sum())
    np.testing.assert_allclose(grad[:-3], v[matrix.indices[:-3, 1]])


def test_a_function_and_its_transpose():
    a = SCATTERED.toarray()
    operator = rx.as_operator(lambda v: a @ v)
    np.testing.assert_allclose(jax.jit(lambda o: o.T @ np.eye(60))(operator), a.T, atol=1e-14)


@pytest.mark.quick
def test_the_quadratic_form_takes_one_product():
    a, x = MATRICES["symmetric"].toarray(), np.random.default_rng(1).normal(size=(60, 2))
    form = lambda a, x: rx.as_operator(a).quadratic_form(x)
    da, dx = jax.grad(form, (0, 1))(a, x)
    np.testing.assert_allclose(da, x @ x.T, atol=1e-13)
    np.testing.assert_allclose(dx, 2 * a @ x, atol=1e-13)
    text = jax.jit(jax.grad(form, 1)).lower(a, x).as_text()
    assert sum("dot_general" in line and "60x60" in line for line in text.splitlines()) == 1


def test_shapes_are_checked():
    with pytest.raises(ValueError, match="cannot multiply"):
        rx.as_operator(HUB) @ np.ones(60)
