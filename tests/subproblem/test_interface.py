"""Forms of input, options, errors and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from jax.experimental import sparse

import riemax as rx
from riemax.subproblem import (
    Augmented,
    Dense,
    DoubleStart,
    Lanczos,
    Reflection,
    certify,
    diagonal,
    sketch,
)
from tests.subproblem.oracle import optimum, planted, value_at, with_spectrum

A = np.array([[2, -1, 0], [-1, -3, 1], [0, 1, 1]])
B = np.array([1, 0, 2])


@pytest.mark.parametrize(
    "form",
    [
        pytest.param(np.ndarray.tolist, marks=pytest.mark.quick, id="list"),
        pytest.param(scipy.sparse.coo_matrix, marks=pytest.mark.quick, id="scipy"),
        pytest.param(lambda a: sparse.BCSR.fromdense(jnp.array(a, float)), id="bcsr"),
        pytest.param(lambda a: lambda v: a @ v, id="function"),
    ],
)
def test_forms_of_a(form):
    sol = rx.btrs(form(A), B.tolist(), 2)
    assert sol.success and sol.value == pytest.approx(optimum(A, B, 2)[0], abs=1e-12)
    assert "CONVERGED" in repr(sol)


def test_a_sketch_takes_its_size_and_type_from_a_linear_operator():
    assert rx.subproblem.sketch(scipy.sparse.linalg.aslinearoperator(np.eye(4)), 2, jax.random.key(0)).matvecs == 5


def test_a_huge_sparse_matrix_stays_sparse():
    n = 200_000
    a = scipy.sparse.diags([-1.0, 1, -1], [-1, 0, 1], (n, n), dtype="float32")
    x = np.float32(np.random.default_rng(0).normal(size=n) / n**0.5)
    sol = rx.btrs(a, -(a @ x + 3 * x), np.linalg.norm(x))
    assert sol.success and sol.x.dtype == "float32" and np.linalg.norm(sol.x - x) < 1e-4
    with pytest.raises(ValueError, match="Lanczos"):
        rx.btrs(a, x, method=Dense())


def test_recomputed_vectors_match_the_first_ones():
    """Long vectors are fused differently, and outlying eigenvalues magnify any change of rounding."""
    w = np.r_[np.logspace(0, 3, 40), np.linspace(-1, 1, 5000)]
    b = np.random.default_rng(0).normal(size=len(w))
    for vectors in (1, 20):
        assert rx.btrs(lambda v: w * v, b, 100, method=Lanczos(max_vectors=vectors)).success


def test_new_data_does_not_compile_again(caplog):
    solve = lambda a: rx.btrs(lambda v: a @ v, B, 2)
    solve(A)
    with jax.log_compiles():
        assert solve(2 * A).value == pytest.approx(optimum(2 * A, B, 2)[0])
    assert not [r for r in caplog.records if "Compiling" in r.message and "solve" in r.message]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: rx.btrs(A, B[:2]), ValueError, "A must have shape"),
        (lambda: rx.btrs(A, A), ValueError, "b must be a vector"),
        (lambda: rx.btrs(A[None], B), ValueError, "jax.vmap"),
        (lambda: rx.btrs(A, B, 0), ValueError, "radius"),
        (lambda: rx.btrs(A, B, [1, 2]), ValueError, "radius"),
        (lambda: rx.btrs(A * 1j, B), ValueError, "Hermitian"),
        (lambda: rx.btrs(np.triu(A), B), ValueError, "symmetric"),
        (lambda: rx.btrs(lambda v: np.triu(A) @ v, B), ValueError, "symmetric"),
        (lambda: rx.btrs(lambda v: v[:2], B), ValueError, "A must map"),
        (lambda: rx.btrs(A * np.nan, B), ValueError, "A must be finite"),
        (lambda: rx.btrs(A, B + np.inf), ValueError, "b must be finite"),
        (lambda: rx.btrs(A, B, x0=[1]), ValueError, "x0"),
        (lambda: rx.btrs(A, B, method=Lanczos), TypeError, "call the class"),
        (lambda: rx.btrs(A, B, method=Augmented()), ValueError, "for trs"),
        (lambda: rx.btrs(scipy.sparse.linalg.aslinearoperator(np.ones((2, 5))), B), ValueError, "shape"),
        (lambda: rx.btrs(A, B, method=Reflection(preconditioner=diagonal([1, 2]))), ValueError, "preconditioner"),
        (lambda: rx.btrs(A, B, method=Reflection(preconditioner=diagonal(B)), norm=B), ValueError, "norm"),
        (lambda: Reflection(preconditioner=A), TypeError, "sketch"),
        (lambda: DoubleStart(rx.Newton()), TypeError, "minimize"),
        (lambda: Lanczos(max_vectors=0), ValueError, "max_vectors"),
        (lambda: sketch(A, 3, jax.random.key(0)), ValueError, "rank"),
        (lambda: sketch(lambda v: v, 3, jax.random.key(0)), ValueError, "like"),
        (lambda: certify(A, B, B), ValueError, "on the sphere"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_traced_bad_values_set_the_status():
    sol = jax.vmap(rx.trs, (0, None, 0))(np.stack([A, np.triu(A), A]), B, np.array([1, 1, -1]))
    assert sol.status.tolist() == [rx.Status.CONVERGED, rx.Status.INVALID_INPUT, rx.Status.INVALID_INPUT]
    assert "2 INVALID_INPUT" in repr(sol)


def test_without_the_certificate():
    solve = lambda b, **options: rx.btrs(np.diag([-1.0, 2]), b, 2, method=Lanczos(), **options)
    blind = solve([0, 3], certify=False)
    assert blind.status == rx.Status.UNCERTIFIED and not blind.success and blind.gap == np.inf
    assert blind.value == pytest.approx(-2)
    easy, full = solve([1, 3], certify=False), solve([1, 3])
    assert easy.value == pytest.approx(float(full.value), abs=1e-12) and easy.matvecs < full.matvecs


def test_a_warm_start_saves_products():
    rng = np.random.default_rng(0)
    w, b = np.linspace(-1, 10, 300), rng.normal(size=300) / 30
    solve = lambda b, x0=None: rx.btrs(lambda v: w * v, b, x0=x0, certify=False)
    nearby = b + 1e-10 * rng.normal(size=300)
    cold, warm = solve(nearby), solve(nearby, solve(b).x)
    np.testing.assert_allclose(warm.x, cold.x, atol=1e-9)
    assert warm.matvecs < 0.7 * cold.matvecs
    np.testing.assert_allclose(solve(nearby, np.zeros(300)).x, cold.x, atol=1e-9)


@pytest.mark.parametrize(("method", "dense"), [(Dense(), True), (Lanczos(), False)])
def test_an_ellipsoid(method, dense):
    rng = np.random.default_rng(0)
    m = with_spectrum(rng, [1, 4, 30.0])[0] if dense else np.diag([1, 4, 30.0])
    norm = m if dense else scipy.sparse.csr_array(m)
    sol = rx.trs(A, B, 2, norm=norm, method=method)
    inverse = np.linalg.inv(np.linalg.cholesky(m))
    assert sol.success and sol.x @ m @ sol.x == pytest.approx(4)
    assert sol.value == pytest.approx(optimum(inverse @ A @ inverse.T, inverse @ B, 2, ball=True)[0], abs=1e-12)
    np.testing.assert_allclose(A @ sol.x + B, sol.multiplier * m @ sol.x, atol=1e-11)
    with pytest.raises(ValueError, match="positive definite"):
        rx.trs(A, B, 2, norm=-norm, method=method)


@pytest.mark.parametrize(("ball", "free"), [(False, False), (True, True)])
def test_certify_judges_any_point(ball, free):
    rng = np.random.default_rng(0)
    a, b, x = planted(rng, 120, 6)
    x = x + np.repeat([0, 1e-9, 1e-3, 1], 30)[:, None] * rng.normal(size=x.shape)
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    x[-2] /= 2
    x[-1] *= 2
    sol = jax.vmap(lambda a, b, x: certify((lambda v: a @ v) if free else a, b, x, ball=ball))(a, b, x)
    best, scale = optimum(a, b, ball=ball)
    error = value_at(a, b, x) - best
    assert sol.success[:30].all() and not sol.success[60:].any()
    assert np.all(sol.gap >= error) and np.all((error <= 1e-12 * scale)[sol.success])
    assert sol.status[-3:].tolist() == [rx.Status.UNCERTIFIED, rx.Status.UNCERTIFIED if ball else 4, 4]


@pytest.mark.parametrize(
    ("solve", "free"), [pytest.param(rx.btrs, False, marks=pytest.mark.quick), (rx.trs, False), (rx.trs, True)]
)
def test_derivatives_match_finite_differences(solve, free):
    rng = np.random.default_rng(0)
    a, b, weights = with_spectrum(rng, np.linspace(1, 3, 5))[0], rng.normal(size=5), rng.normal(size=5)
    direction = (with_spectrum(rng, rng.normal(size=5))[0], rng.normal(size=5), 0.7)

    def outputs(t, radius):
        a_t, b_t, radius = (v + t * dv for v, dv in zip((a, b, radius), direction))
        sol = solve((lambda v: a_t @ v) if free else a_t, b_t, radius)
        return jnp.stack([weights @ sol.x, sol.value, sol.multiplier]), sol.on_boundary

    def both_ways(t, radius):
        reverse, on_boundary = jax.jacrev(outputs, has_aux=True)(t, radius)
        return *jax.jvp(lambda t: outputs(t, radius)[0], (t,), (1.0,)), reverse, on_boundary

    run, radii = jax.jit(jax.vmap(both_ways, (None, 0))), np.array([0.3, 10])
    _, forward, reverse, on_boundary = run(0.0, radii)
    expected = (run(1e-6, radii)[0] - run(-1e-6, radii)[0]) / 2e-6
    assert on_boundary.tolist() == [True, solve is rx.btrs]
    np.testing.assert_allclose(forward, expected, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(reverse, forward, rtol=1e-9, atol=1e-12)


def test_the_values_derivative_in_the_hard_case(dtype):
    a, b = jnp.diag(jnp.array([-1, -1, 2], dtype)), jnp.array([0, 0, 3], dtype)
    value = lambda a, b, radius: rx.btrs(a, b, radius).value
    da, db, dr = jax.jit(jax.grad(value, (0, 1, 2)))(a, b, jnp.array(2, dtype))
    # The value is a[0, 0] r^2 / 2 - b[2]^2 / (2 (a[2, 2] - a[0, 0])).
    np.testing.assert_allclose([da[0, 0] + da[1, 1], da[2, 2], db[2], dr], [1.5, 0.5, -1, -2], rtol=1e-5)
    assert da.dtype == dtype


@pytest.mark.filterwarnings("error")
def test_numpy_input_without_x64_gives_float32_and_no_warning():
    with jax.enable_x64(False):
        sol = rx.trs(np.eye(3), np.ones(3))
    assert sol.success and sol.x.dtype == "float32"
