"""Costs whose derivatives are written by hand, or missing, or in NumPy."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import riemax as rx
from tests.solvers.problems import MINIMIZERS, SPHERE, N, rayleigh, symmetric, unit

A, X0 = symmetric(0), unit(1)
LOWEST = np.linalg.eigvalsh(A)[0]


def on_host(function):
    """The function, made opaque to JAX."""
    call = lambda x, *args: function(*map(np.asarray, (x, *args)))
    return lambda x, *args: jax.pure_callback(call, x, x, *args, vmap_method="sequential")


def derivative_of_solution(cost):
    """That of x[0]^2 in the matrix."""
    return jax.grad(lambda a: rx.minimize(cost, SPHERE, X0, (a,)).x[0] ** 2)(A)


EXPECTED = jax.grad(lambda a: jnp.linalg.eigh(a)[1][0, 0] ** 2)


def test_a_hand_written_hessian_is_used_and_checked():
    cost = lambda factor: rx.with_gradient(
        rayleigh, gradient=lambda x, a: (a + a.T) @ x, hessian=lambda x, v, a: factor * a @ v
    )
    v = SPHERE.project(X0, unit(2))
    right = rx.hvp(rayleigh, SPHERE)(X0, v, A)
    np.testing.assert_allclose(rx.hvp(cost(2), SPHERE)(X0, v, A), right, atol=1e-13)
    assert rx.check_hessian(cost(2), SPHERE, X0, args=(A,)).passed
    assert not rx.check_hessian(cost(3), SPHERE, X0, args=(A,)).passed
    np.testing.assert_allclose(derivative_of_solution(cost(2)), EXPECTED(A), atol=1e-10)


def test_a_hand_written_hessian_on_complex_points(dtype):
    h = (A + 1j * np.triu(A, 1) - 1j * np.tril(A, -1)).astype(np.result_type(dtype, 1j))
    cost = rx.with_gradient(
        lambda x, h: jnp.vdot(x, h @ x).real,
        on_host(lambda x, h: 2 * h @ x),
        lambda x, v, h: 2 * h @ v,
    )
    solve = lambda h: rx.minimize(cost, rx.Sphere(N, dtype=complex), X0.astype(h.dtype), (h,))
    results = jax.jit(jax.vmap(solve))(np.stack([h, -h]))
    assert results.success.all()
    assert results.steps.max() < 20
    ends = np.linalg.eigvalsh(h)[[0, -1]] * [1, -1]
    np.testing.assert_allclose(results.value, ends, rtol=20 * np.finfo(dtype).eps)


def test_wrong_formulas_are_named():
    with pytest.raises(ValueError, match="hessian must return the shape of x"):
        rx.with_gradient(jnp.sum, jnp.ones_like, lambda x, v: v[1:])(X0)
    with pytest.raises(TypeError, match="gradient must be a function"):
        rx.with_gradient(jnp.sum, None)


@jax.custom_vjp
def reverse_only(x):
    return A @ x


reverse_only.defvjp(lambda x: (reverse_only(x), None), lambda _, g: (A @ g,))


@pytest.mark.parametrize("solver", [rx.TrustRegions(), pytest.param(rx.CubicRegularization(), marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "cost",
    [rx.with_gradient(lambda x: x @ A @ x, on_host(lambda x: 2 * A @ x)), lambda x: x @ reverse_only(x)],
    ids=["no second derivative", "no forward mode"],
)
def test_second_order_solvers_need_only_a_gradient(cost, solver):
    result = rx.minimize(cost, SPHERE, X0, solver=solver)
    assert result.success
    assert result.steps < 20
    np.testing.assert_allclose(result.value, LOWEST, rtol=1e-14)


def test_a_solution_is_differentiated_through_differences_of_gradients():
    quadratic = rx.with_gradient(lambda x: x @ A @ x, on_host(lambda x: 2 * A @ x))
    first = lambda cost, b: rx.minimize(lambda x: cost(x) / 2 + b @ x, SPHERE, -b).x[0]
    expected = jax.grad(lambda b: rx.btrs(A, b).x[0])(X0)
    np.testing.assert_allclose(jax.grad(first, 1)(quadratic, X0), expected, atol=1e-8)


def in_numpy(x, a=A):
    assert type(x) is np.ndarray
    assert x.dtype == "float64"
    return float(scipy.linalg.blas.ddot(x, a @ x))


FORMULAS = in_numpy, lambda x, a=A: (a + a.T) @ x, lambda x, v, a=A: (a + a.T) @ v
FAST = "trust-regions", "conjugate-gradient"


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in FAST else pytest.mark.slow) for name in MINIMIZERS]
)
def test_every_minimiser_takes_a_numpy_cost(name):
    a = np.diag([3.0, 1, 2]) + 0.1
    result = rx.minimize(rx.from_numpy(in_numpy), rx.Sphere(3), unit(0, 3), (a,), solver=MINIMIZERS[name])
    assert result.success
    np.testing.assert_allclose(result.value, np.linalg.eigvalsh(a)[0], rtol=1e-12)


@pytest.mark.parametrize("given", [1, 2, 3])
def test_derivatives_of_a_numpy_cost_are_those_of_autodiff(given):
    cost, v = rx.from_numpy(*FORMULAS[:given]), SPHERE.project(X0, unit(2))
    derivatives = lambda f: (rx.grad(f, SPHERE)(X0, A), rx.hvp(f, SPHERE)(X0, v, A), jax.grad(f, 1)(X0, A))
    for found, expected, atol in zip(derivatives(cost), derivatives(rayleigh), [1e-8, 1e-3, 1e-8]):
        np.testing.assert_allclose(found, expected, atol=atol if given == 1 else 1e-8)


@pytest.mark.quick
def test_a_numpy_cost_under_jit_and_vmap(dtype):
    cost = rx.from_numpy(*FORMULAS)
    solve = jax.jit(jax.vmap(lambda a: rx.minimize(cost, SPHERE, X0.astype(dtype), (a,))))
    results = solve(np.stack([A, -A, np.nan * A]).astype(dtype))
    assert results.status.tolist() == [0, 0, rx.Status.NON_FINITE]
    assert results.value.dtype == dtype
    ends = np.linalg.eigvalsh(A)[[0, -1]] * [1, -1]
    np.testing.assert_allclose(results.value[:2], ends, rtol=20 * np.finfo(dtype).eps)


def test_a_solution_of_a_numpy_cost_is_differentiated_once():
    cost = rx.from_numpy(*FORMULAS[:2])
    np.testing.assert_allclose(derivative_of_solution(cost), EXPECTED(A), atol=1e-8)
    with pytest.raises(TypeError, match="third derivative"):
        jax.jacfwd(jax.hessian(cost))(X0)


def test_newtons_method_on_the_gradient_of_a_numpy_cost():
    field = rx.grad(rx.from_numpy(*FORMULAS[:2]), SPHERE)
    x = rx.find_zero(field, SPHERE, X0).x
    np.testing.assert_allclose(A @ x, x @ A @ x * x, atol=1e-9)


def test_functions_written_for_pymanopt_run_unchanged():
    """The parts of a product are separate arguments, and gradients are lists."""
    m = np.random.default_rng(0).normal(size=(4, 3)) + 1j
    cost = lambda u, v: -(u.conj() @ m @ v).real
    gradient = lambda u, v: [-m @ v, -(m.T @ u.conj()).real]
    hessian = lambda u, v, du, dv: [-m @ dv, -(m.T @ du.conj()).real]
    manifold = rx.Product((rx.Sphere(4, dtype=complex), rx.Sphere(3)))
    for given in (cost,), (cost, gradient, hessian):
        result = rx.minimize(rx.from_numpy(*given), manifold, (unit(0, 4), unit(1, 3)))
        assert result.success
        np.testing.assert_allclose(-result.value, np.linalg.norm(np.vstack([m.real, m.imag]), 2))


def test_arguments_reach_a_numpy_cost_as_they_are():
    def cost(x, matrix, index, options):
        assert scipy.sparse.issparse(matrix)
        return options["weight"] * x @ (matrix @ x) + x[index].sum() * (options["kind"] == "tilted")

    args = scipy.sparse.csr_array(A), np.array([0, 2]), {"weight": 0.5, "kind": "tilted"}
    result = rx.minimize(rx.from_numpy(cost), SPHERE, X0, args, solver=rx.ConjugateGradient())
    x = np.asarray(result.x)
    assert result.success
    np.testing.assert_allclose(SPHERE.project(x, A @ x + np.eye(N)[[0, 2]].sum(0)), 0, atol=1e-7)


def test_differences_follow_the_units_of_each_variable():
    """Against the closed form, for variables from 1e-10 to 1e10, near 0, and far from it."""
    rng = np.random.default_rng(0)
    for _ in range(30):
        units, offset = 10.0 ** rng.uniform(-10, 10, 3), rng.choice([0, 1e4])
        y = rng.normal(size=3) * rng.choice([0, 1e-17, 1, 1], 3)

        def cost(x, units, offset):
            return offset + np.sum(np.tanh(x / units - 1) + np.exp(-((x / units) ** 2)))

        found = jax.grad(rx.from_numpy(cost))(y * units, units, float(offset))
        expected = 1 / np.cosh(y - 1) ** 2 - 2 * y * np.exp(-(y**2))
        np.testing.assert_allclose(found * units, expected, atol=1e-3 if offset else 2e-4)


@pytest.mark.parametrize(
    ("function", "x", "slope", "curvature"),
    [
        (lambda x: 1e9 + x**2, 1.0, 2, 2),
        (lambda x: np.float32(np.exp(x)), 0.0, 1, None),
        (lambda x: 3 + (x / 1e6 - 1) ** 2, 0.0, -2e-6, 2e-12),
        (lambda x: np.maximum(abs(x) - 1, 0) ** 2, 0.5, 0, 0),
        (lambda x: np.log(x), 1e-9, 1e9, -1e18),
    ],
    ids=["offset", "rounded", "wide", "level", "beside an edge"],
)
def test_differences_of_awkward_functions(function, x, slope, curvature):
    derivative = jax.grad(rx.from_numpy(function))
    np.testing.assert_allclose(derivative(x), slope, rtol=1e-3)
    if curvature is not None:
        np.testing.assert_allclose(jax.grad(derivative)(x), curvature, rtol=1e-2)


@pytest.mark.parametrize("log", [math.log, lambda x: 2 * np.log(np.linalg.cholesky([[x]])[0, 0])])
def test_outside_its_domain_a_numpy_cost_is_nan(log):
    cost = rx.from_numpy(lambda x: x[0] - log(x[0]))
    result = rx.minimize(cost, rx.Euclidean(1), np.array([50.0]), solver=rx.TrustRegions(100.0))
    assert result.success
    np.testing.assert_allclose(result.x, 1, rtol=1e-7)


@pytest.mark.parametrize(
    ("cost", "error", "message"),
    [
        (rx.from_numpy(lambda x: x), TypeError, "real number"),
        (rx.from_numpy(lambda x: None), TypeError, "real number"),
        (rx.from_numpy(np.sum, lambda x: x[1:]), ValueError, "gradient must return the shapes"),
        (rx.from_numpy(lambda x: {}["missing"]), KeyError, "missing"),
        (rx.from_numpy(lambda x: x @ x[1:]), ValueError, "mismatch"),
        (lambda x: np.linalg.norm(x), TypeError, "cannot trace the cost.*from_numpy"),
    ],
)
def test_faults_of_a_numpy_cost_are_named(cost, error, message):
    with pytest.raises(error, match=message):
        rx.minimize(cost, SPHERE, X0)
