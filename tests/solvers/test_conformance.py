"""What every solver owes its user, whatever the problem's scale and however it goes wrong."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import riemax as rx
from tests.solvers.problems import MINIMIZERS, SPHERE, rayleigh, unit, with_spectrum

A = with_spectrum(0, np.linspace(-2, 3, SPHERE.n))
VECTORS = np.linalg.eigh(A)[1].T
X0 = unit(1)
BASE = {"x0": X0, "scale": 1.0, "offset": 0.0, "kink": 1.0, "wall": np.inf, "max_steps": 2000}
INSTANCES = {
    "plain": {},
    "large": {"scale": 1e6},
    "small": {"scale": 1e-6},
    "solved": {"x0": VECTORS[0]},
    "short": {"max_steps": 2},
    "off": {"x0": 2 * X0},
    "infinite": {"offset": np.inf},
    "nan-gradient": {"kink": 0.0},
    "walled": {"wall": 0.05},
}


def cost(x, p):
    distance = jnp.sum((x - p["x0"]) ** 2)
    smooth = p["scale"] * rayleigh(x, A.astype(x.dtype)) + p["offset"] + 0 * jnp.sqrt(p["kink"] + distance)
    return jnp.where(distance < p["wall"], smooth, jnp.nan)


@functools.cache
def outcomes(name, dtype):
    rows = [{**BASE, **changes} for changes in INSTANCES.values()]
    batch = {key: np.array([row[key] for row in rows], "int32" if key == "max_steps" else dtype) for key in BASE}
    solve = lambda p: rx.minimize(cost, SPHERE, p["x0"], (p,), solver=MINIMIZERS[name], max_steps=p["max_steps"])
    results = jax.device_get(jax.jit(jax.vmap(solve))(batch))
    return {key: jax.tree.map(lambda a, i=i: a[i], results) for i, key in enumerate(INSTANCES)}


@pytest.fixture(params=[pytest.param(n, marks=pytest.mark.quick) if n == "lbfgs" else n for n in MINIMIZERS])
def name(request):
    return request.param


@pytest.mark.parametrize("instance", ["plain", "large", "small", "solved"])
def test_the_answer_does_not_depend_on_scale_or_neighbours(name, dtype, instance):
    result = outcomes(name, dtype)[instance]
    assert result.success, result
    tol = {"float64": (1e-8, 1e-4), "float32": (3e-4, 5e-2)}[dtype.name][name == "swarm"]
    assert np.linalg.norm(VECTORS[1:] @ result.x) < tol


def test_failures_have_their_own_status(name, dtype):
    results = outcomes(name, dtype)
    assert results["short"].status == rx.Status.MAX_STEPS
    assert results["short"].steps == 2
    assert results["off"].status == rx.Status.INVALID_INPUT
    assert results["infinite"].status == rx.Status.NON_FINITE
    assert results["nan-gradient"].status == (rx.Status.CONVERGED if name == "swarm" else rx.Status.NON_FINITE)
    assert not results["walled"].success


@pytest.mark.parametrize("instance", ["short", "walled"])
def test_a_failed_solve_returns_a_finite_and_better_point(name, dtype, instance):
    result = outcomes(name, dtype)[instance]
    np.testing.assert_allclose(result.value, result.x @ A @ result.x, atol=1e-5)
    assert result.value < X0 @ A @ X0
