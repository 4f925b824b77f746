"""A cost with faster products has the value and the derivatives of the cost as it was written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import riemax as rx
from riemax._jax.closure.tracing import close
from riemax._linalg.forms.run import with_fast_products
from tests.optim.support import equations

N, P = 70, 3
RNG = np.random.default_rng(0)
GENERAL, X, MIX = (RNG.normal(size=shape) for shape in [(N, N), (N, P), (P, P)])
SYMMETRIC, WEIGHTS = GENERAL + GENERAL.T, np.arange(1.0, P + 1)
PRODUCTS = "dot_general", "riemax_narrow_product"

FORMS = {
    "sum": lambda x, a: jnp.sum(x * (a @ x)),
    "vdot": lambda x, a: jnp.vdot(x @ MIX, a @ x),
    "trace": lambda x, a: jnp.trace(x.T @ a @ x @ MIX),
    "weighted": lambda x, a: -jnp.sum((a @ x) * x * WEIGHTS) / 2,
    "a function of the Gram matrix": lambda x, a: jnp.sum(jnp.sin(x.T @ (a @ (x @ MIX)) / N) * MIX),
    "rows first": lambda x, a: jnp.sum(jnp.sum((x.T @ a) * x.T, axis=0)),
    "coefficients that vary": lambda x, a: jnp.sum(x / jnp.linalg.norm(x, axis=0) * (a @ (x * x[0]))),
    "compiled": lambda x, a: jax.jit(lambda y: y @ (a @ y))(jnp.tanh(x[:, 0])),
}
DENSE_FORMS = {
    "einsum": lambda x, a: jnp.einsum("ik,ij,jk", x, a, x),
    "scaled matrix": lambda x, a: jnp.trace(x.T @ (-a.T / x[0, 0]) @ x @ MIX),
    "mean": lambda x, a: jnp.mean(jnp.dot(a, x) * x),
}
NOT_FORMS = {
    "weights on the rows": lambda x, a: jnp.sum(x * (a @ x) * X),
    "a column of weights": lambda x, a: jnp.sum(x * X[:, :1] * (a @ x)),
    "squared terms": lambda x, a: jnp.sum((x * (a @ x)) ** 2),
    "sums of rows": lambda x, a: jnp.sum(jnp.sum(x * (a @ x), axis=1) ** 2),
    "sums of rows, added to": lambda x, a: jnp.sum(jnp.sum(x * (a @ x), axis=1) + 1),
    "two vectors": lambda x, a: x[:, 0] @ a @ x[:, 1],
    "read twice": lambda x, a: jnp.sum(x * (y := a @ x)) + jnp.sum(jnp.sin(y)),
    "outer": lambda x, a: jnp.sum(jnp.sin(x @ (a @ x).T / N)),
    "reshaped": lambda x, a: jnp.vdot(x.T, a @ x),
    "two products": lambda x, a: jnp.sum(x * (a @ (a.T @ x))),
    "divided by": lambda x, a: jnp.sum(x / (100 + a @ x)) + jnp.sum(x * (1 / (a @ jnp.exp(x)))) * 1e-9,
    "one row for all": lambda x, a: jnp.sum(x[:1] * (a @ x)),
    "square": lambda x, a: jnp.sum((y := x @ MIX @ x.T).T * (a @ y)) / N,
    "in a batch": lambda x, a: jnp.sum(jax.vmap(lambda v: v @ a @ v, 1)(x) ** 2),
    "told": lambda x, a: rx.as_operator(a).quadratic_form(x),
}


def fast(cost):
    return lambda x, a: with_fast_products(close(cost, x, (a,)))(x)


def derivatives(cost, x):
    value, gradient = jax.value_and_grad(cost)(x)
    return value, gradient, jax.jvp(jax.grad(cost), (x,), (x**2,))[1], jax.vjp(jax.grad(cost), x)[1](x**2)[0]


def assert_same(got, expected, rtol=1e-12):
    for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(expected), strict=True):
        assert a.dtype == b.dtype
        assert_allclose(a, b, atol=rtol * abs(b).max())


def passes(function, x):
    """Over the matrix, in one Hessian product."""
    hessian = jax.linearize(jax.grad(function), x)[1]
    found = equations(jax.make_jaxpr(hessian)(x).jaxpr, on_cpu=True)
    reads_matrix = lambda e: e.primitive.name in PRODUCTS and any(v.aval.shape == (len(x),) * 2 for v in e.invars)
    return sum(e.primitive.name.startswith(("riemax_sparse", "riemax_dense")) or reads_matrix(e) for e in found)


@pytest.mark.parametrize("name", FORMS | DENSE_FORMS | NOT_FORMS)
@pytest.mark.parametrize("a", [SYMMETRIC, GENERAL], ids=["symmetric", "general"])
def test_the_same_function(name, a):
    cost = (FORMS | DENSE_FORMS | NOT_FORMS)[name]
    function = with_fast_products(close(cost, X, (a,)))
    both = jax.jit(lambda x: (derivatives(function, x), derivatives(lambda x: cost(x, a), x)))
    assert_same(*both(X))
    if name not in NOT_FORMS:
        assert passes(function, X) == 1


@pytest.mark.parametrize("name", FORMS)
def test_a_symmetric_sparse_matrix_takes_one_product(name):
    dense = np.where(abs(SYMMETRIC) > 2, SYMMETRIC, 0)
    function = with_fast_products(close(FORMS[name], X, (rx.as_operator(scipy.sparse.csr_array(dense)),)))
    assert_same(*jax.jit(lambda x: (derivatives(function, x), derivatives(lambda x: FORMS[name](x, dense), x)))(X))
    assert passes(function, X) == 1


def test_a_small_matrix_that_is_closed_over():
    a, x = SYMMETRIC[:9, :9], X[:9]
    assert passes(with_fast_products(close(lambda x: jnp.sum(x * (a @ x)), x)), x) == 1


@pytest.mark.quick
def test_a_traced_matrix_and_derivatives_in_it(dtype):
    x, batch = X.astype(dtype), np.stack([SYMMETRIC, GENERAL]).astype(dtype)
    cost = lambda x, a: jnp.sum(jnp.sin(x.T @ a @ x / N) * MIX.astype(dtype))
    mixed = lambda cost: jax.value_and_grad(lambda a: jnp.sum(jax.grad(cost)(x, a) * x**2))
    rtol = 1000 * np.finfo(dtype).eps
    expected = jax.jit(jax.vmap(mixed(cost)))(batch)
    assert_same(jax.jit(jax.vmap(mixed(fast(cost))))(batch), expected, rtol)
    assert_same(jax.lax.map(mixed(fast(cost)), batch), expected, rtol)


def test_a_solve_sees_a_matrix_that_has_changed_in_place():
    a = SYMMETRIC.copy()
    solve = lambda: rx.minimize(lambda x: x @ a @ x, rx.Sphere(N), atol=1e-9).value
    assert_allclose(solve(), np.linalg.eigvalsh(a)[0], rtol=1e-12)
    a[0, -1] += 30
    assert_allclose(solve(), np.linalg.eigvalsh(a + a.T)[0] / 2, rtol=1e-12)


def test_sums_along_short_rows(dtype):
    rng = np.random.default_rng(0)
    rows, data = rng.integers(N, size=5000), rng.normal(size=(5000, P)).astype(dtype)
    cost = lambda x: jnp.mean(jnp.cos(jnp.sum(x[rows] * data, axis=1)))
    x = X.astype(dtype)
    fast = with_fast_products(close(cost, x))
    assert "dot_general" in str(jax.make_jaxpr(fast)(x))

    derivatives = lambda f: jax.jit(jax.vmap(lambda x: jax.jvp(jax.value_and_grad(f), (x,), (x[::-1],))))
    for found, exact in zip(*(jax.tree.leaves(derivatives(f)(np.stack([x, 2 * x]))) for f in (fast, cost))):
        assert found.dtype == dtype
        np.testing.assert_allclose(found, exact, atol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize(
    "cost",
    [
        lambda x, a: x[:, 0] @ a.T @ a @ a @ x[:, 0],
        lambda x, a: (GENERAL @ x[:, 0]) @ a @ (GENERAL @ x[:, 0]),
        lambda x, a: x.sum(1) @ a @ x.sum(1),
    ],
)
def test_a_product_with_a_vector_stays_one(cost):
    """The two sides have a common ancestor, which is a matrix."""
    found = equations(jax.make_jaxpr(jax.grad(fast(cost)))(X, SYMMETRIC).jaxpr, on_cpu=True)
    products = [e for e in found if e.primitive.name == "riemax_dense_products"]
    assert products and all(e.outvars[0].aval.size == N for e in products)
    assert_same(*(derivatives(lambda x, f=f: f(x, SYMMETRIC), X) for f in (fast(cost), cost)))
