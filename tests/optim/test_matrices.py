"""Muon and Hyperball."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import riemax as rx
from tests.optim.support import defect, descend, frame, normal, polar, run


@pytest.mark.parametrize("settings", [{}, {"nesterov": False, "consistent_rms": 0.2, "weight_decay": 0.3}])
def test_muon_is_optaxs_on_free_leaves_and_in_flat_space(settings):
    shapes = {"wide": (3, 5), "transposed": (3, 7), "free": (4, 2), "bias": (2,)}
    spec = {"wide": rx.Euclidean(3, 5), "transposed": rx.Euclidean(7, 3), "free": None, "bias": None}
    params, grads = ({key: normal(len(s), (*s, *shape)) for key, shape in shapes.items()} for s in [(), (4,)])
    got, _ = run(rx.optim.muon(0.1, **settings, manifold=spec), params, grads)
    chex.assert_trees_all_close(got, run(optax.contrib.muon(0.1, **settings), params, grads)[0], atol=1e-6)


@pytest.mark.parametrize("shape", [(6, 6), (8, 6), (24, 6)], ids=str)
@pytest.mark.gpu
def test_muons_step_is_nearly_the_steepest_in_the_spectral_norm(shape):
    """By duality, the steepest tangent step gains the least nuclear norm of the gradient plus a normal vector."""
    x, g = frame(0, shape), normal(1, shape) * np.geomspace(1, 0.05, 6)

    def nuclear_norm(s):
        s = s.reshape(6, 6)
        a = g + x @ (s + s.T)
        slope = x.T @ polar(a)
        return np.linalg.norm(a, "nuc"), (slope + slope.T).ravel()

    best = scipy.optimize.minimize(nuclear_norm, np.zeros(36), jac=True).fun
    converged = rx.optim.muon(1e-6, (15 / 8, -10 / 8, 3 / 8), 20, manifold=rx.Stiefel(*shape))
    step = (run(converged, x, g[None])[0] - x) / 1e-6
    assert np.linalg.norm(step, 2) == pytest.approx(1, abs=0.2)
    assert -np.vdot(g, step) > 0.85 * best * np.linalg.norm(step, 2)


@pytest.mark.gpu
def test_muon_finds_the_nearest_points(dtype):
    spec = {"heads": rx.optim.Axes(lambda n, p: rx.Scaled(rx.Stiefel(n, p), 2), rows=0), "rows": rx.Sphere(4)}
    target = {"heads": normal(0, (6, 2, 3), dtype), "rows": normal(1, (5, 4), dtype)}
    start = rx.optim.nearest(jax.tree.map(lambda a: a + normal(2, a.shape, dtype), target), spec)
    loss = lambda p: sum(jnp.sum((p[key] - target[key]) ** 2) for key in p)
    got, _ = descend(rx.optim.muon(optax.cosine_decay_schedule(0.1, 300), manifold=spec), loss, start, 300)
    np.testing.assert_allclose(got["heads"].swapaxes(0, 1), 2 * polar(target["heads"].swapaxes(0, 1)), atol=1e-3)
    np.testing.assert_allclose(got["rows"][..., None], polar(target["rows"][..., None]), atol=1e-3)
    assert defect(got["heads"].swapaxes(0, 1) / 2) < 8 * np.finfo(dtype).eps


def test_muon_refuses_another_metric():
    with pytest.raises(TypeError, match=r"ambient metric, but got SPD\(2\)"):
        run(rx.optim.muon(0.1, manifold=rx.SPD(2)), np.eye(2), np.ones((1, 2, 2)))


@pytest.mark.gpu
def test_hyperball_follows_its_formula(dtype):
    params = {"kernel": normal(0, (2, 3, 4), dtype), "bias": normal(1, 4, dtype), "zero": np.zeros((2, 2), dtype)}
    grads = {key: normal(2, (5, *leaf.shape), dtype) for key, leaf in params.items()}
    schedule, adam = optax.linear_schedule(0.3, 0.1, 4), optax.scale_by_adam()
    x, radius = params["kernel"], np.linalg.norm(params["kernel"])
    state = adam.init(x)
    for count, g in enumerate(grads["kernel"]):
        u, state = adam.update(g, state)
        x = x - float(schedule(count)) * radius * np.asarray(u) / np.linalg.norm(u)
        x = radius * x / np.linalg.norm(x)
    expected = run(optax.adam(schedule), params, grads)[0] | {"kernel": x}
    chex.assert_trees_all_close(run(rx.optim.hyperball(adam, schedule), params, grads)[0], expected, atol=2e-5)


def test_hyperball_keeps_the_norm_through_long_runs_and_zero_gradients():
    x, grads = normal(0, (3, 4), "float32"), normal(1, (50_000, 3, 4), "float32")
    grads[:10] = 0
    y, _ = run(rx.optim.hyperball(optax.identity(), 0.01), x, grads)
    assert np.linalg.norm(y) == pytest.approx(np.linalg.norm(x), rel=5e-7) and abs(y - x).max() > 0.1
