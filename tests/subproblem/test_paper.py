"""The claims of Mor, Shustin and Avron, and what their methods cost."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import riemax as rx
from riemax.subproblem import (
    Augmented,
    DoubleStart,
    Lanczos,
    Reflection,
    diagonal,
    preconditioned_sphere,
    shifted_solve,
    sketch,
)
from riemax.subproblem._descent.metric import shift_filter
from riemax.subproblem._methods.double_start import bounded_descent
from tests.subproblem.oracle import optimum, with_spectrum


def quadratic(x, a, b):
    return x @ (a @ x / 2 + b)


def trap(n=12):
    """A problem with a local minimiser near the lowest eigenvector u, and the global one near -u."""
    rng = np.random.default_rng(0)
    a, q = with_spectrum(rng, np.r_[-1, np.linspace(0, 2, n - 1)])
    return a, q @ np.r_[0.1, 0.05 * rng.normal(size=n - 1)], q[:, 0]


def test_lemma_4_3_iterates_keep_their_sign():
    rng = np.random.default_rng(0)
    a = np.stack([with_spectrum(rng, rng.normal(size=8))[0] for _ in range(200)])
    b = rng.normal(size=(200, 8)) * 10 ** rng.uniform(-2, 1, (200, 1))
    u = np.linalg.eigh(a)[1][..., 0]

    def signs(a, b, u, solver):
        def step(state, _):
            return solver.step(quadratic, rx.Sphere(8), state, (a, b)), (u @ state.x) * (u @ b)

        return jax.lax.scan(step, solver.init(quadratic, rx.Sphere(8), -b / jnp.linalg.norm(b), (a, b)), length=30)[1]

    run = jax.jit(jax.vmap(signs))
    bounded = jax.vmap(bounded_descent)(b)
    assert np.max(run(a, b, u, bounded)) <= 1e-15
    # It holds at the bound itself, without a line search, and not beyond.
    fixed = lambda factor: rx.GradientDescent(rx.FixedStep(factor / np.linalg.norm(b, axis=1)))
    assert np.max(run(a, b, u, fixed(1))) <= 1e-15 and np.max(run(a, b, u, fixed(3))) > 1e-6


def test_plain_descent_is_trapped():
    a, b, u = trap()
    local = rx.minimize(quadratic, rx.Sphere(12), u, (a, b), solver=rx.GradientDescent())
    assert local.success and local.value > optimum(a, b)[0] + 0.1
    verdict = rx.subproblem.certify(a, b, local.x)
    assert not verdict.success and verdict.gap >= local.value - optimum(a, b)[0]


def counted(a):
    calls = []

    def product(v):
        jax.debug.callback(lambda _: calls.append(1), v)
        return a @ v

    return product, calls


@pytest.mark.parametrize(
    "method",
    [
        DoubleStart(),
        pytest.param(Reflection(), marks=pytest.mark.slow),
        pytest.param(Reflection(rx.CubicRegularization()), marks=pytest.mark.slow),
        Reflection(rx.LBFGS(), diagonal(np.diag(trap()[0]))),
        Reflection(rx.TrustRegions(), diagonal(np.diag(trap()[0]))),
        Lanczos(max_vectors=4),
    ],
    ids=["double-start", "cg", "cubic", "lbfgs", "trust-regions", "lanczos"],
)
@pytest.mark.slow_for("lbfgs", "trust-regions")
def test_methods_leave_the_trap_and_count_their_products(method):
    a, b, u = trap()
    product, calls = counted(a)
    sol = jax.block_until_ready(rx.btrs(product, b, method=method, x0=u))
    jax.effects_barrier()
    assert sol.success and abs(sol.value - optimum(a, b)[0]) <= 1e-12
    assert sol.matvecs == len(calls)


@pytest.mark.parametrize(
    "solver", [pytest.param(rx.GradientDescent(rx.Armijo(100.0)), marks=pytest.mark.slow), rx.ConjugateGradient()]
)
def test_one_product_a_step(solver):
    w = np.logspace(0, 4, 300)
    product, calls = counted(np.diag(w))
    sol = rx.btrs(product, np.ones(300), method=Reflection(solver, max_steps=100), certify=False)
    assert sol.status == rx.Status.MAX_STEPS
    jax.effects_barrier()
    assert 100 < len(calls) <= 110


def test_lemma_7_1_one_start_suffices():
    rng = np.random.default_rng(0)
    a = np.stack([with_spectrum(rng, np.r_[lowest, rng.uniform(0.5, 2, 7)])[0] for lowest in [0, 0.3] * 4])
    b = np.einsum("kij,kj->ki", a, rng.normal(size=(8, 8))) * np.repeat([0.1, 3], 4)[:, None]
    # Without the certificate nothing but the start can make the answer global.
    method = Augmented(DoubleStart(), positive_semidefinite=True)
    sol = jax.vmap(lambda a, b, key: rx.trs(a, b, method=method, certify=False, key=key))
    first, second = (sol(a, b, jax.random.split(jax.random.key(k), 8)) for k in range(2))
    np.testing.assert_allclose(first.value, optimum(a, b, ball=True)[0], atol=1e-12)
    np.testing.assert_allclose(first.x, second.x, atol=1e-11)
    assert first.on_boundary.tolist() == [False] * 4 + [True] * 4


def test_the_filter_of_appendix_a():
    alpha = np.r_[np.linspace(-5, 5, 20001), -1e300, 1e8]
    phi = shift_filter(alpha, -2.0, 0.01)
    assert np.min(phi) == pytest.approx(2.01, abs=1e-5) and np.min(phi) >= 2.01
    assert np.max(abs(phi - np.maximum(alpha, 2))) <= 0.012


def test_theorem_6_1_bounds_the_hessian():
    rng = np.random.default_rng(1)
    a, _ = with_spectrum(rng, np.r_[-1, np.logspace(-1, 3, 11)])
    b = rng.normal(size=12)
    sol = rx.btrs(a, b)
    sphere = preconditioned_sphere(a, b, sketch(a, 8, jax.random.key(0)))
    metric = np.array(jax.vmap(sphere.multiply, (None, 0))(sol.x, np.eye(12)))
    basis = scipy.linalg.null_space(sol.x[None]).T
    images = jax.vmap(rx.hvp(quadratic, sphere), (None, 0, None, None))(sol.x, basis, a, b)
    hessian = np.sort(np.linalg.eigvals(basis @ images.T).real)

    shifted = a - sol.multiplier * np.eye(12)
    bounds = scipy.linalg.eigvalsh(shifted, metric)
    np.testing.assert_allclose(
        hessian, scipy.linalg.eigvalsh(basis @ shifted @ basis.T, basis @ metric @ basis.T), 1e-7
    )
    assert bounds[0] <= hessian[0] and hessian[-1] <= bounds[-1]
    assert hessian[-1] / hessian[0] < np.linalg.cond(shifted) / 20

    found = rx.minimize(quadratic, sphere, -b / np.linalg.norm(b), (a, b), solver=rx.TrustRegions())
    np.testing.assert_allclose(found.x, sol.x, atol=1e-8)


@pytest.mark.parametrize("n", [500, pytest.param(2000, marks=pytest.mark.slow)])
def test_a_sketch_pays_five_times_over(n):
    rng = np.random.default_rng(0)
    w = np.r_[np.logspace(2, 7, 45), rng.uniform(-1, 1, n - 45)]
    x = rng.normal(size=n)
    x /= np.linalg.norm(x)
    b, product = -(w + 2) * x, lambda v: w * v
    seed = sketch(product, 50, jax.random.key(0), like=b)
    fast = rx.btrs(product, b, method=Reflection(preconditioner=seed))
    assert fast.success and np.linalg.norm(fast.x - x) < 1e-5
    allowed = 5 * (int(fast.matvecs) + seed.matvecs)
    assert rx.btrs(product, b, method=Lanczos()).matvecs >= allowed
    assert rx.btrs(product, b, method=Reflection(max_steps=allowed), certify=False).status == rx.Status.MAX_STEPS


@pytest.mark.parametrize("ball", [pytest.param(False, marks=pytest.mark.slow), True])
def test_a_users_shifted_solve(ball):
    """A ring's Laplacian plus a potential, preconditioned by the Laplacian through the Fourier transform."""
    n, rng = 400, np.random.default_rng(0)
    potential, b = rng.uniform(-1, 1, n), rng.normal(size=n)
    laplacian = lambda v: n**2 * (2 * v - jnp.roll(v, 1) - jnp.roll(v, -1))
    symbol = n**2 * (2 - 2 * np.cos(2 * np.pi * np.fft.rfftfreq(n)))
    seed = shifted_solve(laplacian, lambda shift, v: jnp.fft.irfft(jnp.fft.rfft(v) / (symbol + shift)), lowest=0)
    product, method = lambda v: laplacian(v) + potential * v, Reflection(preconditioner=seed)
    sol = rx.trs(product, b, method=Augmented(method)) if ball else rx.btrs(product, b, method=method)
    best, scale = optimum(jax.vmap(product)(np.eye(n)), b, ball=ball)
    assert sol.success and abs(sol.value - best) <= 1e-12 * scale
    assert sol.matvecs < n / 4
