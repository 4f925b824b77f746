"""Chapter 4 of Absil, Mahony and Sepulchre, *Optimization Algorithms on Matrix Manifolds*."""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np

import riemax as rx
from tests.solvers.problems import brockett, orthonormal, rayleigh, unit, with_spectrum

A, X0, SPHERE = np.diag(np.arange(1.0, 101)), unit(0, 100), rx.Sphere(100)
ARMIJO = rx.GradientDescent(rx.Armijo(initial=1.0, shrink=0.5, sufficient_decrease=0.5))


def iterates(solver, steps):
    states = [solver.init(rayleigh, SPHERE, X0, (A,))]
    for _ in range(steps):
        states.append(solver.step(rayleigh, SPHERE, states[-1], (A,)))
    return np.stack([state.x for state in states])


def best_in_span(*vectors):
    basis = np.linalg.qr(np.stack(vectors, 1))[0]
    x = basis @ np.linalg.eigh(basis.T @ A @ basis)[1][:, 0]
    return x * np.sign(x @ vectors[0])


def factor(result, minimum):
    """The mean factor by which a step lowers the cost's excess, from 1e-3 down to 1e-9."""
    excess = np.asarray(result.history.value) - minimum
    first, last = np.argmax(excess < 1e-3), np.argmax(excess < 1e-9)
    return (excess[last] / excess[first]) ** (1 / (last - first))


def test_armijo_is_algorithm_2():
    x = X0
    for got in iterates(ARMIJO, 30)[1:]:
        direction = -2 * (A @ x - x @ A @ x * x)
        for t in 0.5 ** np.arange(50):
            y = (x + t * direction) / np.linalg.norm(x + t * direction)
            if y @ A @ y <= x @ A @ x - 0.5 * t * direction @ direction:
                break
        x = y
        np.testing.assert_allclose(got, x, atol=1e-12)


def test_exact_steps_minimise_over_a_great_circle():
    xs = iterates(rx.GradientDescent(rx.ExactLineSearch()), 10)
    np.testing.assert_allclose(xs[1:], [best_in_span(x, A @ x) for x in xs[:-1]], atol=1e-7)


def test_the_accelerated_method_is_locally_optimal_conjugate_gradients():
    xs = iterates(rx.AcceleratedLineSearch(inner_rtol=1e-9, max_inner_steps=50), 10)
    np.testing.assert_allclose(xs[2:], [best_in_span(x, A @ x, last) for last, x in pairwise(xs[:-1])], atol=1e-7)


def test_figure_4_3():
    solvers = ARMIJO, rx.GradientDescent(rx.ExactLineSearch()), rx.AcceleratedLineSearch()
    armijo, exact, accelerated = results = [
        rx.minimize(rayleigh, SPHERE, X0, (A,), solver=s, atol=1e-6, history=True, max_steps=2000) for s in solvers
    ]
    for result in results:
        assert result.success
        assert np.linalg.norm(result.x[1:]) < 1e-6
    assert factor(armijo, 1) < 0.97  # As observed there; theorem 4.5.6 gives the bound 0.9949.
    assert factor(exact, 1) <= (98 / 100) ** 2  # Kantorovich's bound, for the condition number 99.
    assert 4 * accelerated.steps < min(armijo.steps, exact.steps)


def test_the_power_method_is_a_step_size():
    cost = lambda x: -rayleigh(x, A)
    state, x = rx.GradientDescent(rx.FixedStep(1.0)).init(cost, SPHERE, X0), X0
    for _ in range(10):
        state = rx.GradientDescent(rx.FixedStep(-1 / (2 * state.value))).step(cost, SPHERE, state)
        x = A @ x / np.linalg.norm(A @ x)
        np.testing.assert_allclose(state.x, x, atol=1e-14)


def test_any_eigenvector_can_be_refined():
    a, sphere = with_spectrum(0, np.arange(1.0, 9)), rx.Sphere(8)
    vectors = np.linalg.eigh(a)[1].T
    starts = vectors + 0.05 * orthonormal(1, 8, 8)
    cost = lambda x: jnp.sum(rx.grad(rayleigh, sphere)(x, a) ** 2)
    results = jax.jit(jax.vmap(lambda x0: rx.minimize(cost, sphere, sphere.nearest(x0), solver=ARMIJO)))(starts)
    assert results.success.all()
    np.testing.assert_allclose(results.x, vectors, atol=1e-8)


def test_brockett_sorts_the_lowest_eigenvectors():
    a = with_spectrum(0, np.arange(1.0, 11))
    result = rx.minimize(brockett, rx.Stiefel(10, 3), orthonormal(1, 10, 3), (a,), solver=ARMIJO)
    assert result.success
    np.testing.assert_allclose(abs(np.linalg.eigh(a)[1].T @ result.x), np.eye(10)[:, 2::-1], atol=1e-8)


def test_figure_4_4_only_the_gap_after_the_last_eigenvalue_helps():
    steps = []
    for spectrum in (np.r_[1:101], np.r_[1, 102:201], np.r_[1:6, 106:201]):
        problem = rayleigh, rx.Grassmann(100, 5), orthonormal(0, 100, 5), (np.diag(1.0 * spectrum),)
        result = rx.minimize(*problem, solver=ARMIJO, atol=1e-6, history=True, max_steps=5000)
        assert result.success
        assert np.linalg.norm(result.x[5:]) < 1e-6
        assert factor(result, spectrum[:5].sum()) <= 1 - (spectrum[5] - spectrum[4]) / (2 * np.ptp(spectrum))
        steps.append(result.steps)
    assert 10 * steps[2] < min(steps[:2])
