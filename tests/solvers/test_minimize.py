"""`minimize` as a compiled function: transformations, tracing, bad input and real data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import scipy.sparse

import riemax as rx
from tests.solvers.problems import (
    MINIMIZERS,
    SPHERE,
    N,
    brockett,
    brockett_minimum,
    orthonormal,
    rayleigh,
    symmetric,
    unit,
)

A, X0 = symmetric(0), unit(1)
LOWEST = np.linalg.eigvalsh(A)[0]


@pytest.mark.quick
def test_jit_and_vmap_over_starts_and_closed_over_data(dtype):
    matrices = np.stack([symmetric(seed, 8) for seed in range(4)])
    starts = np.stack([orthonormal(seed, 8, 3) for seed in range(3)])
    solve = lambda a, x0: rx.minimize(lambda x: brockett(x, a), rx.Stiefel(8, 3), x0)
    result = jax.jit(jax.vmap(jax.vmap(solve, (None, 0)), (0, None)))(matrices.astype(dtype), starts.astype(dtype))
    assert result.success.all()
    assert result.x.dtype == result.value.dtype == dtype
    expected = np.broadcast_to(brockett_minimum(matrices, 3)[:, None], (4, 3))
    np.testing.assert_allclose(result.value, expected, rtol=20 * np.finfo(dtype).eps)
    assert "batch of 12: 12 CONVERGED" in repr(result)


@pytest.mark.quick
def test_new_data_do_not_compile_again(compilations):
    rx.minimize(rayleigh, SPHERE, X0, (A,))
    rx.minimize(lambda x: rayleigh(x, A), SPHERE, X0)
    assert compilations
    compilations.clear()
    for seed in (2, 3):
        a = symmetric(seed)
        by_argument = rx.minimize(rayleigh, rx.Sphere(N), unit(seed), (a,), max_steps=100 + seed)
        by_closure = rx.minimize(lambda x, a=a: rayleigh(x, a), SPHERE, X0)
        np.testing.assert_allclose([by_argument.value, by_closure.value], np.linalg.eigvalsh(a)[0], rtol=1e-14)
    assert not compilations


def test_a_cost_sees_the_current_value_of_a_variable():
    cost = lambda x: rayleigh(x, a)
    for a in (A, -A):
        np.testing.assert_allclose(rx.minimize(cost, SPHERE, X0).value, np.linalg.eigvalsh(a)[0], rtol=1e-14)


def test_closed_over_arrays_stay_out_of_the_program():
    a = jnp.asarray(symmetric(0, 300))
    jaxpr = jax.make_jaxpr(lambda x0: rx.minimize(lambda x: rayleigh(x, a), rx.Sphere(300), x0))(unit(0, 300))
    solve = next(eqn for eqn in jaxpr.eqns if eqn.params.get("name") == "run_whole")
    assert (300, 300) in [v.aval.shape for v in solve.invars]


@pytest.mark.parametrize("solver", MINIMIZERS.values(), ids=MINIMIZERS)
def test_a_cost_is_traced_once(solver):
    traces = []

    def cost(x):
        traces.append(x)
        return rayleigh(x, A)

    jax.eval_shape(lambda x0: rx.minimize(cost, SPHERE, x0, solver=solver), X0)
    assert len(traces) == 1


@pytest.mark.quick
def test_aux_belongs_to_the_answer():
    cost = lambda x: (rayleigh(x, A), {"image": A @ x, "largest": jnp.argmax(x)})
    result = rx.minimize(cost, SPHERE, list(X0), has_aux=True)
    np.testing.assert_allclose(result.aux["image"], LOWEST * result.x, atol=1e-8)
    assert result.aux["largest"] == np.argmax(result.x)


def test_tolerances_mean_what_they_say():
    first = np.linalg.norm(2 * (A @ X0 - X0 @ A @ X0 * X0))
    for atol, rtol in ((1e-2, 0.0), (0.0, 1e-2), (1e-9, 1e-6), (1e3, 0.0)):
        result = rx.minimize(rayleigh, SPHERE, X0, (A,), atol=atol, rtol=rtol, history=True, max_steps=30)
        met = np.asarray(result.history.grad_norm) <= atol + rtol * first
        assert result.success
        assert result.steps == met.argmax()
    result = rx.minimize(rayleigh, SPHERE, X0, (A,), atol=0.0, rtol=0.0, history=True, max_steps=30)
    assert not result.success
    np.testing.assert_allclose(result.value, LOWEST, rtol=1e-14)


def test_a_steep_start_does_not_pass_for_convergence():
    result = rx.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), rx.Euclidean(2), [40, -3])
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-8)


def test_a_cost_without_a_minimum_is_no_success():
    assert not rx.minimize(jnp.sum, rx.Euclidean(2), [0, 0]).success


@pytest.mark.quick
@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"x0": 2 * X0}, ValueError, "not a point of this Sphere"),
        ({"x0": np.nan * X0}, ValueError, "not a point"),
        ({"x0": X0[1:]}, ValueError, "x0 must have shape"),
        ({"args": A}, TypeError, "args must be a tuple"),
        ({"cost": lambda x, a: a @ x}, TypeError, "real floating scalar"),
        ({"cost": lambda x, a: (x[0], x)}, TypeError, "has_aux=True"),
        ({"has_aux": True}, TypeError, "must return a pair"),
        ({"solver": rx.LBFGS}, TypeError, "call the class"),
        ({"solver": rx.Newton()}, TypeError, "rx.find_zero"),
        ({"atol": -1}, ValueError, "atol"),
        ({"max_steps": 1.5}, TypeError, "max_steps"),
        ({"solver": rx.LBFGS(preconditioner=lambda x, v: v[1:])}, ValueError, "preconditioner must return"),
    ],
)
def test_bad_input_is_named(change, error, message):
    with pytest.raises(error, match=message):
        rx.minimize(**{"cost": rayleigh, "manifold": SPHERE, "x0": X0, "args": (A,), **change})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rx.Armijo(shrink=1.0), "shrink"),
        (lambda: rx.Wolfe(0.5, 0.1), "curvature"),
        (lambda: rx.FixedStep(0), "size"),
        (lambda: rx.ConjugateGradient(beta="pr"), "polak_ribiere"),
        (lambda: rx.LBFGS(memory=0), "memory"),
        (lambda: rx.TrustRegions(subproblem="exact"), "global"),
        (lambda: rx.TrustRegions(subproblem="global", preconditioner=lambda x, v: v), "preconditioner"),
        (lambda: rx.DampedNewton(theta=2), "theta"),
    ],
)
def test_bad_settings_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_extreme_eigenspace_of_gr_30_30(data):
    a = scipy.io.mmread(data / "matrices" / "gr_30_30.mtx")
    values, vectors = np.linalg.eigh(a.toarray())
    result = rx.minimize(rayleigh, rx.Grassmann(900, 3), orthonormal(0, 900, 3), (a,))
    assert result.success
    np.testing.assert_allclose(result.value, values[:3].sum(), rtol=1e-12)
    assert np.linalg.norm(vectors[:, 3:].T @ result.x) < 1e-7


def test_max_cut_bound_of_g1(data):
    i, j, weight = np.loadtxt(data / "graphs" / "G1.txt", skiprows=1, dtype=int).T
    half = scipy.sparse.coo_array((weight, (i - 1, j - 1)), (800, 800))
    laplacian = scipy.sparse.csgraph.laplacian(half + half.T)
    manifold = rx.Oblique(20, 800)
    x0 = manifold.random_point(jax.random.key(0))
    result = rx.minimize(lambda x, a: -a.quadratic_form(x.T) / 4, manifold, x0, (laplacian,))
    assert result.success
    assert abs(-result.value - 12083.1977) < 1e-4
