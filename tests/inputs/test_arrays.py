"""Arrays of every kind give the result of a clean one, at every entry point."""

from decimal import Decimal
from fractions import Fraction

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import riemax as rx
from tests.optim.support import frame, normal

A = normal(0, (4, 4))
A = A + A.T
B = frame(1, (4, 1))[:, 0]
SPHERE = rx.Sphere(4)


def tensor(a):
    return pytest.importorskip("torch").tensor(a, requires_grad=True)


def table(a):
    pandas = pytest.importorskip("pandas")
    return pandas.Series(a) if a.ndim == 1 else pandas.DataFrame(a)


KINDS = {
    "big-endian": lambda a: a.astype(">f8"),
    "long double": lambda a: a.astype(np.longdouble),
    "object": lambda a: a.astype(object),
    "fractions": np.vectorize(Fraction, [object]),
    "decimals": np.vectorize(Decimal, [object]),
    "nothing masked": lambda a: np.ma.masked_array(a, np.zeros(a.shape, bool)),
    "torch": tensor,
    "pandas": table,
    "nullable pandas": lambda a: table(a).astype("Float64"),
}
ADAM = rx.optim.adam(0.1, manifold=SPHERE)
BATCHED = rx.batched(lambda row: 2 * row)


def rayleigh(x, a):
    return x @ (a @ x)


ENTRIES = {
    "btrs": lambda a, b: rx.btrs(a, b, x0=b).x,
    "minimize": lambda a, b: rx.minimize(rayleigh, SPHERE, b, (a,), atol=np.longdouble(1e-9)).x,
    "grad": lambda a, b: rx.grad(rayleigh, SPHERE)(b, a),
    "hvp": lambda a, b: rx.hvp(rayleigh, SPHERE)(b, b, a),
    "operator": lambda a, b: rx.as_operator(a) @ b,
    "operation": lambda a, b: (SPHERE.retract(b, v=b), SPHERE.contains(b)),
    "constructor": lambda a, b: rx.SubspaceSphere(a).basis,
    "optimizer": lambda a, b: ADAM.update(b, ADAM.init(b), b)[0],
    "nearest": lambda a, b: rx.optim.nearest(a, SPHERE),
    "batched": lambda a, b: BATCHED(a),
    "application": lambda a, b: rx.applications.constrained_least_squares(a, b, 0.1).x,
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("entry", ENTRIES)
def test_same_result_as_from_a_clean_array(entry, kind):
    run, convert = ENTRIES[entry], KINDS[kind]
    got, expected = run(convert(A), convert(B)), run(A, B)
    chex.assert_trees_all_equal(got, expected, strict=True)


@pytest.mark.parametrize("entry", ENTRIES)
def test_masked_entries_are_refused_by_name(entry):
    with pytest.raises(ValueError, match=r"is a masked array.*filled"):
        ENTRIES[entry](np.ma.masked_less(A, 0), np.ma.masked_less(B, B.max()))


@pytest.mark.parametrize("entries", [[1.0, None], [1.0, "2"]])
def test_what_is_not_a_number_is_named(entries):
    with pytest.raises(TypeError, match=f"b must hold numbers alone, got {entries[1]!r}"):
        rx.btrs(np.eye(2), np.array(entries, object))


def test_precision_and_kind_of_number_survive():
    assert rx.as_array(np.ones(2, ">f4")).dtype == "float32"
    assert rx.as_array(np.ones(2, np.clongdouble)).dtype == "complex128"
    assert rx.as_array(np.array([1, 2], object)).dtype == "int64"
    np.testing.assert_array_equal(rx.as_array([Fraction(1, 2), 2j]), [0.5, 2j])
    assert rx.btrs(A.astype(">f4"), B.astype(">f4"), np.longdouble(2)).x.dtype == "float32"
    np.testing.assert_allclose(rx.as_operator(scipy.sparse.csr_array(A.astype(np.longdouble))) @ B, A @ B)


def test_tensors_of_other_layouts_and_types():
    torch = pytest.importorskip("torch")
    np.testing.assert_allclose(rx.as_operator(torch.tensor(A).to_sparse()) @ B, A @ B)
    np.testing.assert_array_equal(rx.as_array(torch.tensor([1j]).conj()), [-1j])
    assert rx.as_array(torch.ones(2, dtype=torch.bfloat16)).dtype == jnp.bfloat16


@pytest.mark.quick
def test_a_column_serves_for_b_and_for_the_warm_start():
    np.testing.assert_array_equal(rx.btrs(A, B[:, None], x0=B[:, None]).x, rx.btrs(A, B, x0=B).x)
    with pytest.raises(ValueError, match="ravel"):
        rx.btrs(A, B[None])


@pytest.mark.parametrize(
    ("labels", "cost"),
    [
        ("tuvw", lambda x, df: jnp.sum(x * df["u"]) * len(df) / 4),
        ("tuvw", lambda x, df: (x * df.u).sum()),
        ("tuvw", lambda x, df: jnp.sum(x @ df[["u"]])),
        ("tuvw", lambda x, df: x @ df["u"].to_numpy()),
        ("tuvw", lambda x, df: x @ df[:, 1]),
        (range(4), lambda x, df: jnp.dot(x, df[1])),
    ],
)
def test_a_data_frame_goes_as_the_cost_uses_it(labels, cost):
    values = normal(2, (4, 4))
    df = table(values).set_axis(list(labels), axis=1)
    np.testing.assert_allclose(rx.grad(cost, rx.Euclidean(4))(B, df), values[:, 1])


def test_a_label_is_never_taken_for_a_row():
    with pytest.raises(TypeError):
        rx.grad(lambda x, df: jnp.dot(x, df[1]) + jnp.sum(df @ x), SPHERE)(B, table(A))


@pytest.mark.parametrize(
    ("value", "use"),
    [
        (table(A), lambda x, d: jnp.sum((d - d.mean()) @ x)),
        (table(A), lambda x, d: jnp.sum(d @ x) * (2 * d - d.mean(axis=0)).sum()),
        (table(A), lambda x, d: jnp.dot(x, d[0]) / d[0].std()),
        (table(B), lambda x, s: jnp.dot(x, s) / s.var()),
        (table(B).sort_values(), lambda x, s: jnp.dot(x, s) * s[0]),
    ],
)
def test_what_an_array_would_read_differently_is_refused(value, use):
    with pytest.raises(TypeError, match="is ambiguous"):
        rx.grad(use, SPHERE)(B, value)


def test_what_an_array_reads_alike_is_taken():
    cost = lambda x, d: jnp.sum(((d - d.mean(axis=0)) / d.std(axis=0, ddof=1)) @ x**2 * np.arange(4))
    np.testing.assert_allclose(rx.grad(cost, SPHERE)(B, table(A)), rx.grad(cost, SPHERE)(B, A))


def test_a_batch_takes_a_scipy_matrix_and_refuses_integer_labels():
    product = rx.batched(lambda a, v: a @ v, in_axes=(None, 0))
    np.testing.assert_allclose(product(scipy.sparse.csr_array(A), np.eye(4)), A.T)
    with pytest.raises(TypeError, match="integer labels"):
        product(A, table(A).set_axis([1, 2, 3, 4], axis=1))


def test_numpy_is_named_where_it_hides_the_tracer_error():
    with pytest.raises(TypeError, match="JAX cannot trace the cost"):
        rx.minimize(lambda x: np.zeros(2).__setitem__(0, x[0]), SPHERE)
    with pytest.raises(TypeError, match="JAX cannot trace the function h"):
        rx.LevelSet(lambda x: np.linalg.norm(x) - 1, 4)


def test_a_data_frame_may_hold_text_that_the_cost_does_not_read():
    df = table(A).assign(name=list("abcd"))
    np.testing.assert_allclose(rx.grad(lambda x, df: jnp.dot(x, df[0]), rx.Euclidean(4))(B, df), A[:, 0])


@pytest.mark.parametrize("lift", [False, True], ids=["adam", "lifted"])
def test_sparse_gradients(lift):
    spec = {"w": SPHERE, "free": None}
    opt = rx.optim.riemannian(optax.adam(0.1), spec) if lift else rx.optim.adam(0.1, manifold=spec)
    params, grads = {"w": B, "free": A}, {"w": np.eye(4)[0], "free": np.eye(4)}
    update = jax.jit(lambda grads: opt.update(grads, opt.init(params), params))
    chex.assert_trees_all_close(update(jax.tree.map(BCOO.fromdense, grads)), update(grads), atol=1e-15)
