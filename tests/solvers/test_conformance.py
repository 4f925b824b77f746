"""What every minimiser owes its user, whatever the problem's scale and however it goes wrong.

All instances run as one batch on a nested product, in float32, where rounding bites first.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import riemax as rx
from tests.solvers.problems import MINIMIZERS, VALUES_ONLY, orthonormal, rayleigh, with_spectrum

pytestmark = pytest.mark.slow_for("swarm", "nelder-mead", "cmaes", "global", "accelerated")

MANIFOLD = rx.Product({"pair": (rx.Euclidean(4), rx.Grassmann(4, 2))})
A = with_spectrum(0, np.array([-2, -1.5, 1, 3]))
VECTORS = np.linalg.eigh(A)[1]
X0 = {"pair": (np.zeros(4), orthonormal(1, 4, 2))}
BASE = {"x0": X0, "scale": 1, "offset": 0, "kink": 1, "wall": np.inf}
INSTANCES = {
    "plain": {},
    "large": {"scale": 1e6},
    "small": {"scale": 1e-6},
    "solved": {"x0": {"pair": (np.ones(4), VECTORS[:, :2])}},
    "short": {},
    "off": {"x0": {"pair": (np.zeros(4), np.ones((4, 2)))}},
    "infinite": {"offset": np.inf},
    "nan-gradient": {"kink": 0},
    "walled": {"wall": 0.1},
}


def smooth(x):
    shift, basis = x["pair"]
    return jnp.sum((shift - 1) ** 2) + rayleigh(basis, A.astype(basis.dtype))


def cost(x, p):
    distance = jnp.sum((x["pair"][0] - p["x0"]["pair"][0]) ** 2)
    value = p["scale"] * smooth(x) + p["offset"] + 0 * jnp.sqrt(p["kink"] + distance)
    return jnp.where(distance < p["wall"], value, jnp.nan)


@functools.cache
def outcomes(name):
    batch = jax.tree.map(lambda *a: np.float32(a), *({**BASE, **changes} for changes in INSTANCES.values()))
    solve = lambda p, steps: rx.minimize(cost, MANIFOLD, p["x0"], (p,), solver=MINIMIZERS[name], max_steps=steps)
    steps = np.array([2 if key == "short" else 2000 for key in INSTANCES])
    results = jax.device_get(jax.jit(jax.vmap(solve))(batch, steps))
    return {key: jax.tree.map(lambda a, i=i: a[i], results) for i, key in enumerate(INSTANCES)}


@pytest.fixture(params=[pytest.param(n, marks=pytest.mark.quick) if n == "lbfgs" else n for n in MINIMIZERS])
def name(request):
    return request.param


@pytest.mark.parametrize("instance", ["plain", "large", "small", "solved"])
def test_the_answer_does_not_depend_on_scale_or_neighbours(name, instance):
    result = outcomes(name)[instance]
    shift, basis = result.x["pair"]
    assert result.success, result
    assert max(abs(shift - 1).max(), abs(VECTORS[:, 2:].T @ basis).max()) < (5e-2 if name in VALUES_ONLY else 3e-4)


def test_failures_have_their_own_status(name):
    results = outcomes(name)
    assert results["short"].status == rx.Status.MAX_STEPS
    assert results["short"].steps == 2
    assert results["off"].status == rx.Status.INVALID_INPUT
    assert results["infinite"].status == rx.Status.NON_FINITE
    assert results["nan-gradient"].status == (rx.Status.CONVERGED if name in VALUES_ONLY else rx.Status.NON_FINITE)
    assert not results["walled"].success


@pytest.mark.parametrize("instance", ["short", "walled"])
def test_a_failed_solve_returns_a_finite_and_better_point(name, instance):
    result = outcomes(name)[instance]
    np.testing.assert_allclose(result.value, smooth(result.x), atol=1e-5)
    assert float(result.value) < float(smooth(X0))
