"""What is particular to each minimiser and step rule, and faults known from other libraries."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import riemax as rx
from tests.solvers.problems import (
    MINIMIZERS,
    SPHERE,
    N,
    assert_superlinear,
    brockett,
    brockett_minimum,
    orthonormal,
    rayleigh,
    symmetric,
    unit,
    with_spectrum,
)

A, X0 = symmetric(0), unit(1)
BETAS = ["fletcher_reeves", "polak_ribiere", "hestenes_stiefel", "dai_yuan", "liu_storey", "hager_zhang"]


def quadratic(x, a):
    return rayleigh(x, a) / 2 - jnp.sum(x)


@pytest.mark.parametrize("beta", BETAS)
def test_conjugate_gradients_with_exact_steps_end_in_as_many_steps_as_eigenvalues(beta):
    a = with_spectrum(0, np.resize([1.0, 3, 10, 30], N))
    solver = rx.ConjugateGradient(rx.ExactLineSearch(), beta=beta)
    result = rx.minimize(quadratic, rx.Euclidean(N), X0, (a,), solver=solver, atol=1e-6)
    assert result.steps == 4
    np.testing.assert_allclose(result.x, np.linalg.solve(a, np.ones(N)), atol=1e-6)


@pytest.mark.parametrize("solver", [rx.ConjugateGradient(), rx.ConjugateGradient(rx.Armijo()), rx.LBFGS()])
def test_huber_loss_from_where_the_gradient_is_constant(solver):
    result = rx.minimize(lambda x: jnp.sum(optax.huber_loss(x)), rx.Euclidean(1), [100], solver=solver)
    assert result.success
    assert abs(result.x) < 1e-9


@pytest.mark.parametrize("solver", [rx.ConjugateGradient(), rx.ConjugateGradient(rx.Armijo())])
def test_steps_are_judged_by_slopes_below_the_rounding_of_the_cost(solver):
    a = symmetric(0, 100)
    result = rx.minimize(brockett, rx.Stiefel(100, 5), orthonormal(1, 100, 5), (a,), solver=solver, atol=1e-10)
    assert result.success
    np.testing.assert_allclose(result.value, brockett_minimum(a, 5), rtol=1e-14)


@pytest.mark.parametrize("solver", [rx.TrustRegions(), rx.CubicRegularization()])
def test_second_order_methods_keep_their_order_and_budget(solver):
    for seed in range(5):
        a = symmetric(seed, 50)
        result = rx.minimize(rayleigh, rx.Sphere(50), unit(9, 50), (a,), solver=solver, history=True, max_steps=14)
        assert result.success
        assert result.hess_evals <= 120
        assert_superlinear(result)


def test_wolfe_steps_meet_both_conditions_from_any_scale():
    cost = lambda x, s: jnp.sum(jnp.cosh(s * x)) + jnp.sum(jnp.sin(3 * s * x))
    solver, space = rx.GradientDescent(rx.Wolfe(0.01, 0.05)), rx.Euclidean(N)
    for s in (1e-4, 1.0, 1e4):
        old = solver.init(cost, space, X0 / s, (s,))
        new = solver.step(cost, space, old, (s,))
        step = new.x - old.x
        assert new.value <= old.value + 0.01 * old.grad @ step
        assert abs(new.grad @ step) <= 0.05 * abs(old.grad @ step)


def test_barzilai_borwein_takes_the_secant_step():
    a, solver, space = with_spectrum(0, np.linspace(1, 2, N)), MINIMIZERS["barzilai-borwein"], rx.Euclidean(N)
    states = [solver.init(quadratic, space, X0, (a,))]
    for _ in range(2):
        states.append(solver.step(quadratic, space, states[-1], (a,)))
    s, y = states[1].x - states[0].x, states[1].grad - states[0].grad
    np.testing.assert_allclose(states[2].x, states[1].x - s @ s / (s @ y) * states[1].grad, atol=1e-13)


def test_a_fixed_step_that_diverges_returns_the_best_point():
    result = rx.minimize(quadratic, rx.Euclidean(N), X0, (np.eye(N),), solver=rx.GradientDescent(rx.FixedStep(1e3)))
    assert result.status == rx.Status.NON_FINITE
    np.testing.assert_array_equal(result.x, X0)


def test_points_do_not_drift_off_the_manifold(dtype):
    manifold, solver = rx.Sphere(N, retraction="exp"), rx.GradientDescent(rx.FixedStep(1e-4))
    result = rx.minimize(
        rayleigh, manifold, X0.astype(dtype), (A.astype(dtype),), solver=solver, atol=0, max_steps=1000
    )
    assert result.steps == 1000
    assert abs(np.linalg.norm(np.float64(result.x)) - 1) < 4 * np.finfo(dtype).eps


@pytest.mark.parametrize("kind", [rx.ConjugateGradient, rx.LBFGS, rx.TrustRegions])
def test_a_preconditioner_saves_most_of_the_work(kind):
    diagonal = np.geomspace(1, 1e4, 60)
    a = np.diag(diagonal) + symmetric(0, 60) / 100

    def solve(weights):
        solver = kind(preconditioner=lambda x, v: v / weights)
        return rx.minimize(rayleigh, rx.Sphere(60), unit(0, 60), (a,), solver=solver, atol=1e-7)

    results = jax.jit(jax.vmap(solve))(np.stack([np.ones(60), diagonal, 1e6 * diagonal]))
    assert results.success.all()
    np.testing.assert_allclose(results.value, np.linalg.eigvalsh(a)[0], rtol=1e-11)
    work = results.cost_evals + results.hess_evals
    assert (4 * work[1:] < work[0]).all(), work


@pytest.mark.parametrize("name", ["trust-regions", "global"])
@pytest.mark.slow_for("global")
def test_trust_regions_leave_exact_saddles(name):
    a, starts = np.diag(np.arange(N) - 3.0), np.eye(N)
    assert rx.minimize(rayleigh, SPHERE, starts[5], (a,), atol=1e-8).steps == 0
    for x0 in starts:
        result = rx.minimize(rayleigh, SPHERE, x0, (a,), solver=MINIMIZERS[name])
        assert result.success
        np.testing.assert_allclose(result.value, -3, rtol=2e-15)
    # Minima that are not isolated.
    result = rx.minimize(rayleigh, SPHERE, X0, (np.maximum(a, 0),), solver=MINIMIZERS[name])
    assert result.success
    assert result.value < 2e-15
    # Nothing tells a constant cost from a plateau.
    assert rx.minimize(rayleigh, SPHERE, X0, (0 * a,), solver=MINIMIZERS[name]).status == rx.Status.STALLED


@pytest.mark.delicate
def test_a_rejected_guess_costs_trust_regions_only_two_steps(dtype):
    """The guess sees the curvature of the large variable, while the gradient points along the small one."""
    curvatures, minimum = np.array([1, 1e12], dtype), np.array([1, 1e-6], dtype)
    cost = lambda x: jnp.sum(curvatures * (x - minimum) ** 2) / 2
    starts = (2 * minimum * (1 + np.finfo(dtype).eps * np.arange(16)[:, None])).astype(dtype)
    solve = lambda x0: rx.minimize(cost, rx.Euclidean(2), x0, atol=0, max_steps=3)
    # The third step is the Hessian's, and solves for the stiff variable.
    np.testing.assert_allclose(jax.vmap(solve)(starts).x[:, 1], 1e-6, rtol=1e-5)


def test_trust_regions_leave_a_start_of_infinite_curvature():
    cost = lambda x: jnp.sum(x**1.5 + 100 * (x - 0.01) ** 2)
    result = rx.minimize(cost, rx.Euclidean(3), np.zeros(3), atol=1e-10, max_steps=20)
    assert result.success
    np.testing.assert_allclose(result.x, np.roots([200, 1.5, -2]).max() ** 2, rtol=1e-9)


def test_the_swarm_finds_the_global_minimum_without_derivatives():
    def rastrigin(x):
        return np.sum(x**2 + 10 * (1 - np.cos(2 * np.pi * x)), -1)

    cost = lambda x: jax.pure_callback(rastrigin, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims")
    result = rx.minimize(cost, rx.Euclidean(2), [3.1, -2.2], solver=rx.ParticleSwarm())
    assert result.success
    np.testing.assert_allclose(result.x, 0, atol=1e-5)


@pytest.mark.quick
def test_a_hand_written_gradient_replaces_autodiff():
    opaque = lambda x, a: rayleigh(jax.lax.stop_gradient(x), a)
    cost = rx.with_gradient(opaque, lambda x, a: 2 * a @ x)
    gradient, result = jax.grad(lambda a: (lambda r: (r.value, r))(rx.minimize(cost, SPHERE, X0, (a,))), has_aux=True)(
        A
    )
    values, vectors = np.linalg.eigh(A)
    assert result.steps < 12
    np.testing.assert_allclose(result.value, values[0], rtol=1e-14)
    np.testing.assert_allclose(gradient, np.outer(vectors[:, 0], vectors[:, 0]), atol=1e-8)
    with pytest.raises(ValueError, match="gradient must return the shape"):
        rx.minimize(rx.with_gradient(opaque, lambda x, a: a), SPHERE, X0, (A,))


def test_a_wrong_gradient_is_no_success():
    cost = rx.with_gradient(rayleigh, lambda x, a: -2 * a @ x)
    assert not rx.minimize(cost, SPHERE, X0, (A,)).success
