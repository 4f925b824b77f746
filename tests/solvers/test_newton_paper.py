"""Small versions of the experiments in benchmarks/newton_paper.py."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import riemax as rx
from benchmarks import newton_problems as paper


@pytest.mark.parametrize("retraction", paper.SPHERE_RETRACTIONS)
def test_table_1(retraction):
    for instance in paper.rotation_instances(50, retraction, starts=5):
        result = paper.solve(*instance, paper.damped())
        assert result.success
        assert result.steps <= 27  # The paper's largest count.


@pytest.mark.parametrize("family", paper.FAMILIES)
def test_rayleigh_families_give_eigenvectors(family):
    n = 25 if family == "Poisson" else 36
    for instance in paper.rayleigh_instances(family, n, "normalize", starts=3):
        (a,), result = instance.args, paper.solve(*instance, paper.damped())
        assert np.linalg.eigvalsh(a)[0] > 0 and result.success
        np.testing.assert_allclose(a @ result.x, result.x @ a @ result.x * result.x, atol=1e-6)


@pytest.mark.parametrize("noise", [1e-2, 1e3])
def test_truncated_svd_from_near_and_far(noise):
    for instance in paper.svd_instances((5, 3, 2), "polar", noise, starts=5):
        assert paper.solve(*instance, paper.damped(0.9, gradient_step=1.0)).success


def test_the_exponential_is_that_of_equation_31():
    manifold = paper.PaperStiefel(7, 3, retraction="exp")
    p = manifold.random_point(jax.random.key(0))
    v = 2 * manifold.random_tangent(jax.random.key(1), p)
    q, r = np.linalg.qr(v - p @ (p.T @ v))
    turn = scipy.linalg.expm(np.block([[p.T @ v, -r.T], [r, np.zeros((3, 3))]]))
    np.testing.assert_allclose(manifold.retract(p, v), np.hstack([p, q]) @ turn[:, :3], atol=1e-13)


@pytest.mark.parametrize("function", ["f1", "f2"])
def test_spd_fields_are_the_gradients(function):
    p = paper.family_matrix("random", 4, np.random.default_rng(0))
    cost = lambda p: jnp.linalg.slogdet(p)[1] + jnp.trace(jnp.linalg.inv(p) if function == "f1" else -p)
    field = paper.spd_instance(function, p, "exp").field
    np.testing.assert_allclose(field(p), rx.grad(cost, rx.SPD(4))(p), atol=1e-13)


@pytest.mark.parametrize("function", ["f1", "f2"])
@pytest.mark.parametrize("settings", [{"gradient_step": 1.0}, {}], ids=["the paper's step", "default"])
def test_spectra_and_closed_forms_follow_the_plain_solve(function, settings):
    p0 = paper.family_matrix("tridiagonal", 10, None)
    whole = paper.solve(*paper.spd_instance(function, p0, "quadratic"), paper.damped(0.9999, **settings))
    spectrum = paper.spd_instance(function, np.linalg.eigvalsh(p0), "quadratic")
    assert whole.success
    assert whole.steps == paper.solve(*spectrum, paper.spd_solver(function, 0.9999, **settings)).steps
    np.testing.assert_allclose(whole.x, np.eye(10), atol=1e-6)
