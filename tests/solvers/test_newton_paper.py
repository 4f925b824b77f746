"""Small versions of the experiments in benchmarks/newton_paper.py."""

import jax.numpy as jnp
import numpy as np
import pytest

import riemax as rx
from benchmarks import newton_paper as paper


@pytest.mark.parametrize("retraction", paper.SPHERE_RETRACTIONS)
def test_table_1(retraction):
    for result in paper.rotation_runs(50, retraction, starts=5):
        assert result.success
        assert result.steps <= 27  # The paper's largest count.


@pytest.mark.parametrize("family", paper.FAMILIES)
def test_rayleigh_families_give_eigenvectors(family):
    n = 25 if family == "Poisson" else 36
    a = paper.family_matrix(family, n, np.random.default_rng(n))
    assert np.linalg.eigvalsh(a)[0] > 0
    for result in paper.rayleigh_runs(family, n, "normalize", starts=3):
        assert result.success
        np.testing.assert_allclose(a @ result.x, result.x @ a @ result.x * result.x, atol=1e-6)


def test_truncated_svd_from_near_and_far():
    results = list(paper.svd_runs((5, 3, 2), "polar", paper.algorithm(0.9), (1e-2, 1e3), starts=5))
    assert all(result.success for result in results)


@pytest.mark.parametrize("function", [1, 2])
def test_spd_fields_are_the_gradients(function):
    p = paper.family_matrix("random", 4, np.random.default_rng(0))
    cost = lambda p: jnp.linalg.slogdet(p)[1] + jnp.trace(jnp.linalg.inv(p) if function == 1 else -p)
    np.testing.assert_allclose(paper.spd_field(p, function == 2), rx.grad(cost, rx.SPD(4))(p), atol=1e-13)


@pytest.mark.parametrize("function", [1, 2])
def test_spd_solves_follow_their_spectra(function):
    p0 = paper.family_matrix("tridiagonal", 10, None)
    whole = paper.spd_run(function, p0, "quadratic", 0.9999)
    spectrum = paper.spd_run(function, np.linalg.eigvalsh(p0), "quadratic", 0.9999)
    assert whole.success
    assert whole.steps == spectrum.steps
    np.testing.assert_allclose(whole.x, np.eye(10), atol=1e-6)
