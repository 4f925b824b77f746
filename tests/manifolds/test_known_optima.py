"""Screw motions, and the problem that each of four manifolds is made for, against dense answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import riemax as rx
from tests.optim.support import normal

KEY = jax.random.key(0)


def homogeneous(pair, corner=1):
    return np.block([[pair[0], np.asarray(pair[1])[:, None]], [np.zeros(len(pair[1])), corner]])


@pytest.mark.parametrize("n", [3, *(pytest.param(n, marks=pytest.mark.slow) for n in (2, 5))])
def test_screws_are_the_exponential_of_the_group(n, dtype):
    motions = rx.SpecialEuclidean(n, retraction="screw")
    x = motions.random_point(KEY, dtype)
    spin, shift = motions.random_tangent(KEY, x)
    for angle, far in ((0, 1), (1e-9, 1), (1, 1e6), (3, 1)):
        v = (spin * angle / np.linalg.norm(spin, 2)).astype(dtype), far * shift
        start, tol = homogeneous(x), 100 * np.finfo(dtype).eps
        expected = start @ scipy.linalg.expm(np.linalg.solve(start, homogeneous(v, 0)))
        y = motions.screw_exp(x, v)
        assert y[0].dtype == y[1].dtype == dtype
        assert_allclose(homogeneous(y), expected, atol=tol * far)
        assert_allclose(homogeneous(motions.retract(x, v)), expected, atol=tol * far)
        assert_allclose(homogeneous(motions.screw_log(x, y), 0), homogeneous(v, 0), atol=tol * far)


@pytest.mark.slow
def test_screws_at_a_half_turn_and_at_rest():
    motions, rest = rx.SpecialEuclidean(3, retraction="screw"), (np.eye(3), np.zeros(3))
    flipped = np.diag([1.0, -1, -1]), np.array([1.0, 2, 3])
    assert_allclose(
        homogeneous(motions.screw_exp(rest, motions.screw_log(rest, flipped))), homogeneous(flipped), atol=1e-14
    )
    assert_allclose(jax.jacrev(lambda y: motions.screw_log(rest, y)[1])(rest)[1], np.eye(3), atol=1e-15)
    assert rx.check_retraction(motions)
    opt, grads = rx.optim.sgd(1.0, manifold=motions), (normal(0, (3, 3)), normal(1, 3))
    step = jax.tree.map(jnp.negative, motions.project(rest, grads))
    assert_allclose(opt.update(grads, opt.init(rest), rest)[0][1], motions.screw_exp(rest, step)[1], atol=1e-14)


@pytest.mark.parametrize("precision", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
class TestOptima:
    def test_a_quadratic_on_an_affine_subspace_with_repeated_equations(self, precision):
        a, b, scales = normal(0, (2, 5)), normal(1, 2), np.arange(1.0, 6)
        repeats = np.array([[1e-6, 0], [1, 1], [0, 0], [0, 1e6]])
        plane = rx.AffineSubspace((repeats @ a).astype(precision), (repeats @ b).astype(precision))
        result = rx.minimize(lambda x: jnp.sum(scales.astype(precision) * x**2), plane)
        assert plane.dim == 3 and result.success and result.x.dtype == precision
        expected = a.T @ np.linalg.solve(a / scales @ a.T, b) / scales
        assert_allclose(result.x, expected, atol=np.finfo(precision).eps ** 0.5)

    @pytest.mark.slow
    def test_the_spectrahedron_projects_eigenvalues_onto_the_simplex(self, precision):
        vectors = np.linalg.qr(normal(0, (5, 5)))[0]
        target = ((vectors * [0.9, 0.5, 0.1, 0, -1]) @ vectors.T).astype(precision)
        result = rx.minimize(lambda y: jnp.sum((y @ y.T - target) ** 2), rx.Spectrahedron(5, 2, dtype=precision))
        assert result.success
        expected = (vectors * [0.7, 0.3, 0, 0, 0]) @ vectors.T
        assert_allclose(result.x @ result.x.T, expected, atol=np.finfo(precision).eps ** 0.5)

    @pytest.mark.slow
    def test_an_essential_matrix_from_matched_rays(self, precision):
        rotation, shift = scipy.linalg.expm(np.cross(np.eye(3), [0.1, -0.3, 0.2])), np.array([0.6, 0, 0.8])
        p = normal(0, (20, 3)) + np.array([0, 0, 4])
        p, q, truth = (
            p.astype(precision),
            (p @ rotation.T + shift).astype(precision),
            np.cross(np.eye(3), shift) @ rotation,
        )
        start = rx.Essential().nearest((truth + 0.1 * normal(1, (3, 3))).astype(precision))
        result = rx.least_squares(lambda e: jnp.sum(q @ e * p, axis=1), rx.Essential(), start)
        assert result.success and rx.Essential().contains(truth)
        assert_allclose(result.x, truth, atol=np.finfo(precision).eps ** 0.5)

    @pytest.mark.slow
    def test_a_trace_gives_the_least_symplectic_eigenvalues(self, precision):
        a, j = normal(0, (8, 8)), np.kron([[0, 1], [-1, 0]], np.eye(4))
        a = a @ a.T + np.eye(8)
        manifold = rx.SymplecticStiefel(8, 4)
        result = rx.minimize(
            lambda x: jnp.vdot(x, a.astype(precision) @ x), manifold, manifold.random_point(KEY, precision)
        )
        tol = 100 * float(np.finfo(precision).eps)
        assert result.success
        assert result.value == pytest.approx(np.sort(abs(np.linalg.eigvals(j @ a)))[:4].sum(), rel=tol)
        assert_allclose(result.x.T @ j @ result.x, np.kron([[0, 1], [-1, 0]], np.eye(2)), atol=tol)


def test_the_nearest_essential_matrix_and_its_derivatives():
    def by_svd(a):
        u, _, vt = np.linalg.svd(a)
        return u[:, :2] @ vt[:2]

    nearest, direction, h = rx.Essential().nearest, normal(1, (3, 3)), 1e-4
    along = lambda fn: lambda a: jax.jvp(fn, (a,), (direction,))[1]
    derivatives = jax.jit(lambda a: (nearest(a), along(nearest)(a), along(along(nearest))(a)))
    for a in (normal(0, (3, 3)), np.diag([1.0, 1, 0])):
        behind, here, ahead = (by_svd(a + s * direction) for s in (-h, 0, h))
        value, first, second = derivatives(a)
        assert_allclose(value, here, atol=1e-14)
        assert_allclose(first, (ahead - behind) / (2 * h), atol=1e-6)
        assert_allclose(second, (ahead - 2 * here + behind) / h**2, atol=1e-5)
    assert rx.Essential().contains(nearest(np.stack([np.zeros((3, 3)), np.eye(3), np.ones((3, 3))]))).all()
    assert not rx.Essential().contains(np.stack([np.eye(3), np.diag([1.0, 0, 0]), np.diag([2.0, 2, 0])])).any()


def test_traced_equations_are_batched_and_differentiated():
    a, b, point = normal(0, (2, 2, 3)), normal(1, (4, 2)), normal(2, (2, 3))
    inverse = np.linalg.pinv(a.reshape(2, 6))
    nearest = lambda a, b: rx.AffineSubspace(a, b).nearest(point).ravel()
    expected = point.ravel() + (b - a.reshape(2, 6) @ point.ravel()) @ inverse.T
    assert_allclose(jax.jit(jax.vmap(nearest, (None, 0)))(a, b), expected, atol=1e-14)
    assert_allclose(jax.jacrev(nearest, 1)(a, b[0]), inverse, atol=1e-14)
    twice = lambda b: rx.AffineSubspace(np.ones((2, 2)), b).nearest(np.zeros(2))
    assert_allclose(jax.jit(jax.vmap(twice))(np.array([[2.0, 2], [2, 3]])), [[1, 1], [np.nan, np.nan]])


def test_long_equations_that_are_nearly_alike_are_kept_in_float32():
    alike = np.ones((2, 30_000), "float32")
    alike[1, 0] = 2
    for a in (alike, np.vander(np.linspace(0, 1, 2000), 7).T.astype("float32")):
        assert rx.AffineSubspace(a, a[:, 1]).dim == a.shape[1] - len(a)


def test_the_origin_is_a_point_of_a_linear_subspace(dtype):
    for a in ([[1, 1, 1]], [[1, 2, 3], [3, 4, 1], [0, 1, 1]]):
        plane = rx.AffineSubspace(np.array(a, dtype), np.zeros(len(a), dtype))
        x = plane.nearest(np.ones(3, dtype))
        assert plane.contains(x) and abs(x).max() < np.finfo(dtype).eps


def test_columns_that_span_no_area():
    manifold, j = rx.SymplecticStiefel(8, 4), np.kron([[0, 1], [-1, 0]], np.eye(4))
    x = manifold.nearest(np.eye(8, 4))
    assert_allclose(x.T @ j @ x, np.kron([[0, 1], [-1, 0]], np.eye(2)), atol=1e-15)
    assert manifold.contains(x) and not manifold.contains(np.full((8, 4), 200, "float32"))
