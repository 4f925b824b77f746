import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import riemax as rx
from riemax.applications import frechet_mean


def test_two_definite_matrices_have_a_closed_form():
    a, b = (f @ f.T + np.eye(3) for f in np.random.default_rng(0).standard_normal((2, 3, 3)))
    found = frechet_mean(rx.SPD(3), [a, b], weights=[1, 3])
    assert found.success
    assert_allclose(found.mean, a @ scipy.linalg.fractional_matrix_power(np.linalg.solve(a, b), 0.75), atol=1e-8)
    assert_allclose(found.variance, 3 / 16 * np.sum(np.log(scipy.linalg.eigvalsh(a, b)) ** 2))


@pytest.mark.quick
def test_a_float32_batch_on_a_product():
    angles = np.array([[0.1, 0.5, 1.5], [3.0, 3.2, 3.7], [0, 0, 0]], "float32")
    on_circle = lambda t: np.stack([np.cos(t), np.sin(t)], axis=-1)
    points = {"direction": on_circle(angles), "angle": angles}
    points["direction"][2, 1] *= 2
    manifold = rx.Product({"direction": rx.Sphere(2), "angle": rx.Euclidean()})
    found = jax.jit(jax.vmap(lambda p: frechet_mean(manifold, p)))(points)
    assert found.success.tolist() == [True, True, False] and found.variance.dtype == "float32"
    assert_allclose(found.mean["angle"][:2], [0.7, 3.3], atol=1e-4)
    assert_allclose(found.mean["direction"][:2], on_circle([0.7, 3.3]), atol=1e-4)
