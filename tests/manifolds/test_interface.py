"""Bad input, closed forms, and manifolds that users define."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import riemax as rx
from tests.manifolds.cases import gaussian, orthonormality


@pytest.mark.quick
@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: rx.Sphere(0), ValueError, "n must be at least 1"),
        (lambda: rx.Sphere(2.5), TypeError, "n must be an integer"),
        (lambda: rx.Sphere(3, dtype=int), TypeError, "dtype must be a floating or complex"),
        (lambda: rx.Stiefel(2, 3), ValueError, "use the transpose"),
        (lambda: rx.Grassmann(3, 2, retraction="cayley"), ValueError, "retraction must be one of"),
        (lambda: rx.SPD(3, metric="flat"), ValueError, "metric must be one of"),
        (lambda: rx.SPD(3, metric="log_euclidean", unit_determinant=True), ValueError, "metric must be"),
        (lambda: rx.Orthogonal(3, dtype=complex), TypeError, "see rx.Unitary"),
        (lambda: rx.FixedRank(3, 2, 3), ValueError, "k must be at most m and n"),
        (lambda: rx.Product({"a": rx.Sphere}), TypeError, "call the class"),
        (lambda: rx.GeneralizedStiefel(2, 1, np.diag([1, -1])), ValueError, "positive definite"),
        (lambda: rx.GeneralizedStiefel(2, 1, [[2, 1], [0, 2]]), ValueError, "symmetric"),
        (lambda: rx.SubspaceSphere(np.ones((3, 2))), ValueError, "independent columns"),
        (lambda: rx.LevelSet(3, 3), TypeError, "h must be a function"),
        (lambda: rx.Sphere(3).project(np.ones(3), np.ones(4)), ValueError, r"v must have shape \(3,\)"),
        (lambda: rx.Sphere(3).project(np.ones(3), 1j * np.ones(3)), TypeError, "v must be real"),
        (lambda: rx.FixedRank(3, 3, 1).norm(np.ones((3, 3)), None), ValueError, "x must have the structure"),
        (lambda: rx.Elliptope(2, 2).log(np.eye(2), np.eye(2)), NotImplementedError, "no formula for `log`"),
        (lambda: rx.Stiefel(2, 1).parallel_transport(*np.ones((3, 2, 1))), NotImplementedError, "no formula"),
        (lambda: rx.Sphere(3).dist(np.ones((2, 3)), np.ones((4, 3))), ValueError, r"\(2,\) for x, \(4,\) for y"),
        (lambda: rx.Sphere(3).nearest(np.ones((3, 2))), ValueError, "after any batch axes"),
        (lambda: rx.minimize(jnp.sum, rx.Sphere(3), np.eye(3)), ValueError, r"x0 must have shape \(3,\)"),
        (lambda: rx.PoincareBall(2, 1.0), ValueError, "curvature must lie in"),
        (lambda: rx.Hyperboloid(2, np.float32(0)), ValueError, "curvature must lie in"),
        (lambda: rx.Stereographic(2, np.nan), ValueError, "curvature must lie in"),
        (lambda: rx.Stereographic(2, [1, 2]), ValueError, "curvature must be one real number"),
        (lambda: rx.PoincareBall(2).mobius_matvec(np.eye(3), np.zeros(2)), ValueError, "2 columns"),
        (lambda: rx.PoincareBall(2).midpoint(np.zeros((3, 2)), [1, 1]), ValueError, "length 3"),
        (lambda: rx.Tucker((4, 4, 4), (1, 2, 3)), ValueError, "at index 2 can be at most 2"),
        (lambda: rx.Sphere(2).geodesic([1, 0], [0, 1], 1j), TypeError, "t must be real"),
        (lambda: rx.Tucker(4, 2), TypeError, "shape must be a tuple"),
        (lambda: rx.TensorTrain((2, 5, 5), 3), ValueError, "at index 0 can be at most 2"),
        (lambda: rx.TensorTrain((5, 5, 5), (2, 2, 2)), ValueError, "ranks must be 2 numbers"),
        (lambda: rx.SymplecticStiefel(4, 3), ValueError, "must be even"),
        (lambda: rx.AffineSubspace([[1, 1], [2, 2]], [1, 3]), ValueError, "must have a solution"),
        (lambda: rx.AffineSubspace([1, 1], [1]), ValueError, "must have shapes"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_lists_and_integers_are_accepted():
    np.testing.assert_allclose(rx.Sphere(2).nearest([3, 4]), [0.6, 0.8])
    assert rx.Sphere(2).contains([0, 1])
    assert not rx.Sphere(2).contains([0, 1, 0])


def test_manifolds_print_and_compare_as_written():
    for text in (
        *("Stiefel(5, 2, retraction='polar')", "Euclidean(2, 3)", "Power(Sphere(3), 2)", "SpecialEuclidean(3)"),
        *("PoincareBall(2)", "Hyperboloid(3, curvature=-0.5)", "Stereographic(2, 0.5)", "Essential()"),
        *("Tucker((4, 5), (2, 2))", "SpecialEuclidean(3, retraction='screw')"),
    ):
        manifold = eval(text, vars(rx))
        assert repr(manifold) == text
        assert {manifold: 1}[eval(text, vars(rx))] == 1
    assert rx.Stiefel(5, 2) != rx.Grassmann(5, 2)


@pytest.mark.quick
def test_a_table_of_distances():
    x = gaussian(0, np.zeros((4, 3)))
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    np.testing.assert_allclose(np.cos(rx.Sphere(3).dist(x[:, None], x[None])), x @ x.T, atol=1e-15)
    assert rx.Sphere(3).dist(x[:0], x[0]).shape == (0,)
    assert rx.Sphere(3).contains(x[None]).tolist() == [[True] * 4]
    assert rx.Power(rx.Sphere(3), 2).contains(x.reshape(2, 2, 3)).tolist() == [True, True]


@pytest.mark.parametrize("make_key", [jax.random.key, jax.random.PRNGKey])
def test_a_batch_of_random_draws(make_key):
    sphere, keys = rx.Sphere(3), jax.random.split(make_key(0), 4)
    x = sphere.random_point(keys)
    np.testing.assert_allclose(x[2], sphere.random_point(keys[2]))
    np.testing.assert_allclose(sphere.random_tangent(keys, x)[2], sphere.random_tangent(keys[2], x[2]))
    at_one_point = sphere.random_tangent(keys[0], np.stack([x[0], x[0]]))
    np.testing.assert_allclose(at_one_point @ x[0], 0, atol=1e-15)
    assert abs(at_one_point[0] @ at_one_point[1]) < 0.999


def test_the_arrays_of_a_point_broadcast_too():
    motions, shifts = rx.SpecialEuclidean(2), np.array([[3.0, 4], [0, 1]])
    np.testing.assert_allclose(motions.dist((np.eye(2), np.zeros(2)), (np.eye(2), shifts)), [5, 1])
    u, s, v = rx.FixedRank(3, 3, 1).nearest(np.stack([np.diag([1.0, 5, 2]), np.diag([7.0, 5, 2])]))
    np.testing.assert_allclose(u @ s @ v.mT, [np.diag([0, 5, 0]), np.diag([7, 0, 0])], atol=1e-14)


def test_subclasses_keep_their_own_methods_and_fields():
    class Tagged(rx.PoincareBall):
        tag: str

        def geodesic(self, x, y, t):
            return [self.exp(x, share * self.log(x, y)) for share in np.linspace(0, 1, t)]

        def exp0(self, v):
            return self.exp(0 * v, v)

    ball = Tagged(2, "mine")
    assert ball.tag == "mine" and rx.check_manifold(ball)
    np.testing.assert_allclose(ball.geodesic(np.zeros(2), ball.exp0(np.eye(2)[0]), 3)[1], [np.tanh(0.5), 0])


@pytest.mark.parametrize("kind", [rx.PoincareBall, rx.Hyperboloid])
def test_a_curvature_that_was_not_given_is_no_leaf(kind):
    assert jax.tree.leaves(kind(2)) == [] and kind(2).curvature == -1
    assert jax.tree.leaves(kind(2, -1.0)) == [-1] and dataclasses.replace(kind(2, -3), n=4) == kind(4, -3)

    class Plain(kind):
        pass

    x, y = kind(2).nearest([[0.1, 0.2], [0.3, -0.4]])
    assert Plain(2, curvature=-2.0).dist(x, y) == kind(2, -2.0).dist(x, y)


def test_nearest_matches_dense_factorisations():
    a = gaussian(0, np.zeros((5, 4)))
    u, s, vt = np.linalg.svd(a, full_matrices=False)
    left, middle, right = jax.device_get(rx.FixedRank(5, 4, 2).nearest(a))
    np.testing.assert_allclose(left @ middle @ right.T, u[:, :2] * s[:2] @ vt[:2], atol=1e-13)
    np.testing.assert_allclose(rx.Stiefel(5, 4).nearest(a), u @ vt, atol=1e-14)
    np.testing.assert_allclose(rx.SpecialOrthogonal(3).nearest(np.diag([3, 2, -1])), np.eye(3), atol=1e-14)
    np.testing.assert_allclose(rx.SPD(2).nearest([[1, 2], [2, 1]]), np.full((2, 2), 1.5), atol=1e-13)


def test_spd_metrics_match_their_formulas():
    x, y = (a @ a.T + np.eye(3) for a in gaussian(0, np.zeros((2, 3, 3))))
    root = scipy.linalg.sqrtm(x)
    expected = {
        "log_euclidean": np.linalg.norm(scipy.linalg.logm(x) - scipy.linalg.logm(y)),
        "bures_wasserstein": np.trace(x + y - 2 * scipy.linalg.sqrtm(root @ y @ root)) ** 0.5,
    }
    for metric, distance in expected.items():
        assert rx.SPD(3, metric=metric).dist(x, y) == pytest.approx(distance, rel=1e-12)
    assert np.isnan(rx.SPD(3, retraction="linear").retract(x, -2 * x)).all()


def test_cayley_matches_its_full_size_form():
    manifold, x = rx.Stiefel(5, 2, retraction="cayley"), np.linalg.qr(gaussian(0, np.zeros((5, 2))))[0]
    v = np.asarray(manifold.project(x, gaussian(1, x)))
    half = (np.eye(5) - x @ x.T / 2) @ v @ x.T
    w = half - half.T
    np.testing.assert_allclose(manifold.retract(x, v), np.linalg.solve(np.eye(5) - w / 2, x + w @ x / 2), atol=1e-14)


def test_level_set_of_redundant_equations_is_the_stiefel_manifold():
    level_set, stiefel = rx.LevelSet(orthonormality, (5, 2)), rx.Stiefel(5, 2, retraction="polar")
    x = np.linalg.qr(gaussian(0, np.zeros((5, 2))))[0]
    a = gaussian(1, x)

    @jax.jit
    def results(manifold):
        v = manifold.project(x, a)
        return v, manifold.retract(x, v), rx.hvp(lambda x: jnp.sum(a * x**3), manifold)(x, v)

    assert level_set.dim == stiefel.dim
    np.testing.assert_allclose(results(level_set), results(stiefel), atol=1e-13)


@pytest.mark.quick
def test_a_batch_of_level_sets_stops_its_newton_steps():
    calls = []

    def circle(x, radius):
        jax.debug.callback(lambda: calls.append(None))
        return x @ x - radius**2

    nearest = lambda radius: rx.LevelSet(circle, 2, args=(radius,), rank=1).nearest([0.6, 0.8])
    np.testing.assert_allclose(jax.vmap(nearest)(np.array([1.0, 2])), [[0.6, 0.8], [1.2, 1.6]], rtol=1e-15)
    jax.effects_barrier()
    assert 0 < len(calls) < 30


def test_an_empty_level_set_gives_no_point():
    empty = rx.LevelSet(lambda x: x @ x + 1, 2)
    assert np.isnan(empty.nearest([1.0, 0.3])).all()


class Ellipsoid(rx.Submanifold):
    weights: jax.Array

    @property
    def dim(self):
        return len(self.weights) - 1

    def project(self, x, v):
        normal = self.weights * x
        return v - normal * (normal @ v) / (normal @ normal)

    def retract(self, x, v):
        return (x + v) / jnp.sqrt(self.weights @ (x + v) ** 2)

    def random_point(self, key, dtype=None):
        return self.retract(jax.random.normal(key, self.weights.shape, dtype), jnp.zeros(self.weights.shape))


def test_four_methods_make_a_manifold():
    manifold = Ellipsoid(np.array([1.0, 4, 9]))
    assert rx.check_manifold(manifold)
    assert manifold.contains(manifold.retract(np.eye(3), np.zeros(3))).tolist() == [True] * 3
    solution = rx.minimize(lambda x: x @ x, manifold, manifold.random_point(jax.random.key(0)))
    assert solution.success
    assert solution.value == pytest.approx(1 / 9, rel=1e-14)
