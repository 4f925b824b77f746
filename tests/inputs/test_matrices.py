"""Matrices that only Python can multiply by, and complex ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import riemax as rx
from tests.optim.support import normal
from tests.subproblem import oracle

A = normal(0, (6, 6))
A = A + A.T
B = normal(1, 6)
H = A + 1j * (normal(2, (6, 6)) - normal(2, (6, 6)).T)
C = B + 1j * normal(3, 6)
slow = lambda *values, **options: pytest.param(*values, marks=pytest.mark.slow, **options)


def in_place(v):
    image = 0 * v
    image[:] = A @ v
    return image


@pytest.mark.parametrize(
    "matrix",
    [
        slow(LinearOperator(A.shape, A.dot), id="LinearOperator"),
        pytest.param(lambda v: np.dot(A, v), id="NumPy"),
        slow(lambda v: np.dot(A, np.asarray(v)[:, None]), id="column"),
        slow(in_place, id="in place"),
        slow(scipy.sparse.csr_array(A).dot, id="SciPy method"),
    ],
)
def test_products_from_python(matrix):
    sol = rx.btrs(matrix, B)
    assert sol.success and abs(sol.value - oracle.optimum(A, B)[0]) < 1e-11


@pytest.mark.slow
@pytest.mark.parametrize("matrix", [LinearOperator(A.shape, A.dot), lambda v: np.dot(A, v)], ids=["SciPy", "NumPy"])
def test_products_from_python_under_transformations(matrix):
    slopes = lambda a: jax.jit(jax.vmap(jax.grad(lambda b: rx.trs(a, b).x[0])))(np.stack([B, 2 * B]))
    np.testing.assert_allclose(slopes(matrix), slopes(A), atol=1e-8)
    values = rx.applications.eigenpairs(matrix, 2, n=6).values
    np.testing.assert_allclose(values, np.linalg.eigvalsh(A)[:2], rtol=1e-9)


def test_the_same_function_does_not_compile_again(caplog):
    product = lambda v: np.dot(A, v)
    method = rx.subproblem.Dense()
    rx.btrs(product, B, method=method)
    with jax.log_compiles():
        assert rx.btrs(product, 2 * B, method=method).success
    assert "Compiling" not in caplog.text


def test_a_rectangular_linear_operator_and_its_transpose():
    operator = rx.as_operator(aslinearoperator(H[:4]))
    np.testing.assert_allclose(operator @ A, H[:4] @ A)
    np.testing.assert_allclose(C[:4] @ operator, C[:4] @ H[:4])
    np.testing.assert_allclose(jax.grad(lambda x: (operator @ x).imag.sum())(B), H[:4].imag.sum(0))


def test_a_missing_transpose_is_not_made_up():
    with pytest.raises(Exception, match="rmatvec"):
        np.asarray(rx.as_operator(lambda v: np.dot(np.triu(A), v)).T @ B)


def test_a_fault_in_a_function_raises_as_itself():
    with pytest.raises(TypeError, match="contracting dimensions"):
        rx.btrs(lambda v: jnp.dot(A[:, :3], v), B)


def hermitian_optimum(h, c, radius=1.0):
    """In the eigenvectors' basis, with their phases chosen well, the problem is real."""
    values, vectors = np.linalg.eigh(h)
    return oracle.optimum(np.diag(values), radius * abs(vectors.conj().T @ c) / radius**2)[0] * radius**2


@pytest.mark.parametrize(
    "form",
    [
        pytest.param(np.asarray, id="dense"),
        pytest.param(scipy.sparse.csr_array, id="sparse"),
        slow(lambda h: lambda v: h @ v, id="function"),
        slow(aslinearoperator, id="LinearOperator"),
    ],
)
def test_hermitian_problems(form):
    lowest = np.linalg.eigh(H)[1][:, 0]
    hard = (C - lowest * np.vdot(lowest, C)) / 100
    matrix = form(H)
    for c in (C, hard, B):
        sol = rx.btrs(matrix, c, 2.0)
        assert sol.success and sol.x.dtype == "complex128" and sol.hard_case == (c is hard)
        assert abs(sol.value - hermitian_optimum(H, c, 2.0)) < 1e-10
        np.testing.assert_allclose(H @ sol.x + c, sol.multiplier * sol.x, atol=1e-6)


def test_hermitian_batch_in_single_precision():
    definite = np.stack([H + 20 * np.eye(6), H]).astype("complex64")
    sol = jax.vmap(rx.trs, (0, None))(definite, C.astype("complex64"))
    assert sol.success.all() and sol.x.dtype == "complex64" and sol.value.dtype == "float32"
    np.testing.assert_allclose(sol.x[0], -np.linalg.solve(definite[0], C), atol=1e-5)
    np.testing.assert_allclose(sol.value[1], hermitian_optimum(H, C), rtol=1e-5)


@pytest.mark.slow
def test_hermitian_norm_certificate_and_derivative():
    m = H @ H + np.eye(6)
    inverse = np.linalg.inv(np.linalg.cholesky(m))
    sol = rx.btrs(H, C, norm=m)
    assert abs(sol.value - hermitian_optimum(inverse @ H @ inverse.conj().T, inverse @ C)) < 1e-11
    assert rx.subproblem.certify(H, C, sol.x, norm=m).success
    assert not rx.subproblem.certify(H, C, -sol.x, norm=m).success
    np.testing.assert_allclose(jax.grad(lambda c: rx.btrs(H, c, norm=m).value)(C), sol.x.conj(), atol=1e-10)
    assert abs(rx.btrs(A, C, norm=np.full(6, 0.25)).value - hermitian_optimum(A, C, 2.0)) < 1e-10


def test_a_preconditioner_for_a_complex_problem_is_refused():
    method = rx.subproblem.Reflection(preconditioner=rx.subproblem.diagonal(np.diag(A)))
    with pytest.raises(TypeError, match="preconditioner needs real"):
        rx.btrs(H, C, method=method)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "convert",
    [np.asarray, scipy.sparse.csr_array, aslinearoperator, lambda a: lambda v: a @ np.asarray(v)],
    ids=["dense", "sparse", "operator", "function"],
)
@pytest.mark.parametrize("kind", ["float64", pytest.param("complex128", marks=pytest.mark.slow)])
def test_double_precision_is_rounded_quietly_in_jaxs_default_mode(convert, kind):
    a, b = np.diag([-1, 2]).astype(kind), np.array([1, 0], kind)
    with jax.enable_x64(False):
        np.testing.assert_allclose(rx.as_operator(convert(a)) @ jnp.asarray(b), -b)
        assert jax.eval_shape(lambda: rx.btrs(convert(a), b)).value.dtype == "float32"


@pytest.mark.gpu
@pytest.mark.parametrize("n", [10, 70])
@pytest.mark.slow_for("10")
def test_matrices_from_a_gpus_product_stand_for_their_symmetric_parts(n):
    (a, other), (b, _) = oracle.from_rounded_products(np.random.default_rng(0), 2, n)
    m = other + np.float32(5 * np.eye(n))
    exact_a, exact_m = ((v.astype(float) + v.T) / 2 for v in (a, m))
    oracle.assert_solved(rx.btrs(a, b, method=rx.subproblem.Lanczos()), exact_a, b, 1.0, ball=False)

    values = scipy.linalg.eigvalsh(exact_a, exact_m)
    for method in (None, rx.subproblem.Lanczos()):
        sol = rx.btrs(a, 0 * b, norm=m, method=method)
        assert sol.success and sol.value == pytest.approx(values[0] / 2, rel=1e-5)
    pairs = rx.applications.eigenpairs(a, 2, B=m)
    assert pairs.success
    np.testing.assert_allclose(pairs.values, values[:2], rtol=1e-5)
    assert rx.GeneralizedStiefel(n, 2, m).contains(pairs.vectors)

    slope = lambda a: jax.grad(lambda b: rx.btrs(a, b).x[0])(10 * b)
    np.testing.assert_allclose(slope(a), slope(exact_a.astype("float32")), atol=1e-6)
