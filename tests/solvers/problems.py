"""Small problems with known answers. Tests that share one share its compiled solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import riemax as rx

N = 12
SPHERE = rx.Sphere(N)

MINIMIZERS = {
    "descent": rx.GradientDescent(),
    "conjugate-gradient": rx.ConjugateGradient(),
    "lbfgs": rx.LBFGS(),
    "trust-regions": rx.TrustRegions(),
    "cubic": rx.CubicRegularization(),
    "accelerated": rx.AcceleratedLineSearch(),
    "barzilai-borwein": rx.GradientDescent(rx.BarzilaiBorwein()),
    "global": rx.TrustRegions(subproblem="global"),
    "swarm": rx.ParticleSwarm(radius=0.3),
    "bfgs": rx.BFGS(),
    "nelder-mead": rx.NelderMead(),
    "cmaes": rx.CMAES(),
}
VALUES_ONLY = ("swarm", "nelder-mead", "cmaes")


def default_or_slow(*fast, only=None):
    """Solvers for a sum of squares. Outside `make test-all`, those named, or else the two defaults."""
    fast = fast or (rx.TrustRegions, rx.LevenbergMarquardt)
    others = rx.TrustRegions, rx.CubicRegularization, rx.BFGS, rx.LBFGS, rx.ConjugateGradient, rx.GradientDescent
    kinds = dict.fromkeys([*fast, *(only or [*others, rx.LevenbergMarquardt, rx.GaussNewton])])
    return [pytest.param(kind(), id=kind.__name__, marks=() if kind in fast else pytest.mark.slow) for kind in kinds]


def solve_each(solver, residual, manifold, starts, *args, **settings):
    """Minimise a sum of squares with either kind of solver, over the first axis of the starts and arguments."""
    cost = lambda *inputs: jnp.sum(residual(*inputs) ** 2) / 2
    entry, function = (rx.minimize, cost) if solver.solves == "minimize" else (rx.least_squares, residual)
    return jax.jit(jax.vmap(lambda x0, *args: entry(function, manifold, x0, args, solver=solver, **settings)))(
        starts, *args
    )


def orthonormal(seed, n, p):
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(n, p)))[0]


def unit(seed, n=N):
    return orthonormal(seed, n, 1)[:, 0]


def symmetric(seed, n=N):
    a = np.random.default_rng(seed).normal(size=(n, n))
    return a + a.T


def with_spectrum(seed, values):
    q = orthonormal(seed, len(values), len(values))
    return (q * values) @ q.T


def rayleigh(x, a):
    return jnp.sum(x * (a @ x))


def brockett(x, a):
    return jnp.sum(x * (a @ x) * jnp.arange(1, x.shape[1] + 1, dtype=x.dtype)[None])


def brockett_minimum(a, p):
    return np.linalg.eigvalsh(a)[..., :p] @ np.arange(p, 0, -1)


def norms(result):
    """The gradient norms of a solve with a history."""
    return np.asarray(result.history.grad_norm)[: int(result.steps) + 1]


def assert_superlinear(result, may_be_exact=False):
    """Some step takes the gradient norm, relative to the first, from below 1e-2 to its power 1.4.

    The theory gives 1.5, with a constant. On a quadratic, one step may do all the work instead.
    """
    g = norms(result) / norms(result)[0]
    superlinear = (g[:-1] < 1e-2) & (g[1:] <= g[:-1] ** 1.4)
    exact = may_be_exact & (g[1:] <= 1e-12 * g[:-1])
    assert (superlinear | exact).any(), g
