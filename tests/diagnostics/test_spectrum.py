import jax
import jax.numpy as jnp
import numpy as np
import pytest

import riemax as rx


def rayleigh(x, d):
    return jnp.sum(d * (x.conj() * x).real)


@pytest.mark.quick
def test_minimum_saddle_and_maximum(dtype):
    """At eigenvector i of diag(d) the Hessian has the eigenvalues 2 (d_j - d_i). This size needs restarts."""
    n = 300
    d, points = np.arange(n, dtype=dtype), np.eye(n, dtype=dtype)[[0, 100, n - 1, 0]]
    points[3] *= 2
    found = jax.device_get(jax.jit(jax.vmap(lambda x: rx.hessian_spectrum(rayleigh, rx.Sphere(n), x, (d,))))(points))
    tol = 100 * np.finfo(dtype).eps * 2 * n
    assert found.success.tolist() == [True, True, True, False]
    assert found.lowest.dtype == dtype
    np.testing.assert_allclose(found.lowest[:3], [2, -200, -598], atol=tol)
    np.testing.assert_allclose(found.highest[:3], [598, 398, -2], atol=tol)
    assert abs(found.direction[1, 0]) > 0.99
    assert 40 < found.hess_evals.max() < n


def test_repeated_eigenvalues_on_a_complex_manifold():
    manifold, x = rx.Projective(5, dtype=complex), np.eye(5)[1]
    for d, ends in ([0, 1, 1, 3, 3], [-2, 4]), ([1, 1, 1, 1, 1], [0, 0]):
        found = rx.hessian_spectrum(rayleigh, manifold, x, (np.array(d, float),))
        assert found.success
        np.testing.assert_allclose([found.lowest, found.highest], ends, atol=1e-13)


def test_eigenvalues_are_those_in_the_metric():
    """In the coordinates s = log(x) the metric is Euclidean, and the Hessian of sum(x) is diag(x)."""
    x = np.linspace(0.5, 7, 100)
    found = rx.hessian_spectrum(jnp.sum, rx.Positive(100), x)
    np.testing.assert_allclose([found.lowest, found.highest], [0.5, 7], rtol=1e-12)
    assert not rx.hessian_spectrum(jnp.sum, rx.Positive(100), x, max_hess_evals=1).success
    with pytest.raises(ValueError, match="not a point"):
        rx.hessian_spectrum(jnp.sum, rx.Positive(100), -x)


def test_a_huge_eigenvalue_does_not_hide_a_saddle():
    d = np.r_[np.linspace(-1, 2, 99), 1e9]
    found = rx.hessian_spectrum(rayleigh, rx.Euclidean(100), np.zeros(100), (d / 2,))
    assert found.success
    np.testing.assert_allclose([found.lowest, found.highest], [-1, 1e9], rtol=1e-4)


@pytest.mark.parametrize("n", [4, 10])
def test_success_is_right_in_an_ill_conditioned_metric(n):
    """The Hessian of tr(C X) - log det X has the ends of the spectrum of C X, here 1 and 5."""
    q = np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0]
    cost = lambda x, c: jnp.sum(c * x) - jnp.linalg.slogdet(x)[1]
    for digits in 1, 3, 6:
        w = np.logspace(-digits, digits, n)
        x, c = (q * w) @ q.T, (q * np.linspace(1, 5, n) / w) @ q.T
        found = rx.hessian_spectrum(cost, rx.SPD(n), (x + x.T) / 2, (c,))
        assert found.success == (digits < 6)  # The last metric has a condition number of 1e24.
        assert not found.success or np.allclose([found.lowest, found.highest], [1, 5], rtol=1e-5)
