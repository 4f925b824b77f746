"""Spaces of constant curvature and their Möbius operations, against the textbook formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import riemax as rx
from tests.optim.support import normal

X, Y, V = normal(0, (3, 6, 3)) / 6
CURVATURES = pytest.mark.parametrize("k", [-2.0, -1e-9, 0.0, 1e-9, 0.7, 30.0])


def tan(k, t):
    return (np.tan(np.emath.sqrt(k) * t) / np.emath.sqrt(k)).real if k else t


def arctan(k, t):
    return t if k == 0 else np.arctan(k**0.5 * t) / k**0.5 if k > 0 else np.arctanh((-k) ** 0.5 * t) / (-k) ** 0.5


def dot(u, v):
    return np.sum(u * v, axis=-1, keepdims=True)


def length(v):
    return dot(v, v) ** 0.5


def add(k, x, y):
    numerator = (1 - 2 * k * dot(x, y) - k * dot(y, y)) * x + (1 + k * dot(x, x)) * y
    return numerator / (1 - 2 * k * dot(x, y) + k**2 * dot(x, x) * dot(y, y))


def scale(k, r, x):
    return tan(k, r * arctan(k, length(x))) * x / length(x)


def stretch(k, x):
    return 2 / (1 + k * dot(x, x))


@CURVATURES
def test_operations_match_their_formulas(k, dtype):
    space, matrix, weights = rx.Stereographic(3, k), normal(1, (2, 3)) / 3, np.arange(1.0, 7)
    x, y, v = (a.astype(dtype) for a in (X, Y, V))
    between, image = add(k, -X, Y), X @ matrix.T
    gyrated = add(k, -add(k, Y, -X), add(k, Y, add(k, -X, V)))
    pairs = {
        "add": (space.mobius_add(x, y), add(k, X, Y)),
        "scale": (space.mobius_scale(0.3, x), scale(k, 0.3, X)),
        "matvec": (
            space.mobius_matvec(matrix, x),
            tan(k, length(image) / length(X) * arctan(k, length(X))) * image / length(image),
        ),
        "dist": (space.dist(x, y), 2 * arctan(k, length(between))[:, 0]),
        "log": (space.log(x, y), 2 / stretch(k, X) * arctan(k, length(between)) * between / length(between)),
        "exp": (space.exp(x, v), add(k, X, tan(k, stretch(k, X) * length(V) / 2) * V / length(V))),
        "geodesic": (space.geodesic(x, y, 0.4), add(k, X, scale(k, 0.4, between))),
        "transport": (space.parallel_transport(x, y, v), gyrated * stretch(k, X) / stretch(k, Y)),
        "midpoint of two": (space.midpoint(np.stack([x, y], axis=1)), add(k, X, scale(k, 0.5, between))),
    }
    if k < 1:  # Beyond, Einstein's formula may give the antipode.
        einstein = weights @ (stretch(k, X) * X) / (weights @ (stretch(k, X) - 1))
        pairs["midpoint"] = space.midpoint(x, weights), scale(k, 0.5, einstein)
    for name, (actual, expected) in pairs.items():
        assert actual.dtype == dtype
        np.testing.assert_allclose(actual, expected, rtol=0, atol=100 * np.finfo(dtype).eps, err_msg=name)


@pytest.mark.parametrize("k", [-2.0, 0.0, 0.7])
def test_the_distance_to_a_hyperplane_is_the_least_to_its_points(k):
    space, (x, point, unit) = rx.Stereographic(3, k), (X[0], Y[0], V[0] / length(V[0]))
    within = scipy.linalg.null_space(unit[None])
    to = lambda coordinates: 2 * arctan(k, length(add(k, -x, add(k, point, within @ coordinates))))[0]
    least = scipy.optimize.minimize(to, np.zeros(2), method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-15})
    side = np.sign(add(k, -point, x) @ unit)
    distances = space.signed_dist_to_hyperplane(x, point, np.stack([unit, -5 * unit]))
    np.testing.assert_allclose(distances, [side * least.fun, -side * least.fun], rtol=1e-12)


def every_operation(k, x, y, v):
    space = rx.Stereographic(3, k)
    return jnp.hstack(
        [
            *(space.exp(x, v), space.log(x, y), space.dist(x, y) ** 2, space.parallel_transport(x, y, v)),
            space.geodesic(x, y, 0.3),
            *(space.mobius_add(x, y), space.mobius_scale(k + 2, x), space.mobius_matvec(jnp.outer(v, y), x)),
            *(space.signed_dist_to_hyperplane(x, y, v + 1), space.midpoint(jnp.stack([x, y, v]))),
        ]
    )


def test_derivatives_through_zero_curvature_and_at_awkward_points():
    values, zero, h = jax.jit(every_operation), np.zeros(3), 1e-5
    jacobians = jax.jit(jax.jacrev(every_operation, (0, 1, 2, 3)))
    for k in (-1.0, 0.0, 1.0):
        for points in ((X[0], Y[0], V[0]), (X[0], X[0], zero), (zero, zero, zero), (X[0], -X[0], X[0])):
            arguments = [np.array(k), *points]
            for i, jacobian in enumerate(jacobians(*arguments)):
                direction = normal(i, arguments[i].shape)
                ahead, behind = ([*arguments[:i], arguments[i] + s * direction, *arguments[i + 1 :]] for s in (h, -h))
                np.testing.assert_allclose(
                    np.dot(jacobian, direction), (values(*ahead) - values(*behind)) / (2 * h), atol=1e-7
                )


def test_the_second_derivative_in_the_curvature_at_zero():
    """The distance from the origin is 2 (r - K r^3 / 3 + K^2 r^5 / 5 - ...)."""
    distance = lambda k: rx.Stereographic(1, k).dist([0.0], [0.5])
    assert jax.jit(jax.grad(jax.grad(distance)))(0.0) == pytest.approx(4 * 0.5**5 / 5, rel=1e-14)


def test_near_and_at_the_antipode():
    sphere, x = rx.Stereographic(2, 4.0), np.array([0.25, 0])
    for short in (1e-3, 1e-8, 0):
        y = np.array([np.tan(np.arctan(0.5) - np.pi / 2 + short) / 2, 0]) if short else np.array([-1.0, 0])
        assert sphere.dist(x, y) == pytest.approx(np.pi / 2 - short, abs=1e-14)
        np.testing.assert_allclose(sphere.exp(x, sphere.log(x, y)), y, atol=1e-13)


@pytest.mark.parametrize("k", [-1.0, -0.04, -25.0])
def test_the_two_models_agree(k, dtype):
    ball, sheet, radius = rx.PoincareBall(3, k), rx.Hyperboloid(4, k), (-k) ** -0.5
    x, y = ((radius * a).astype(dtype) for a in (X, Y))
    upper, other = sheet.from_ball(x), sheet.from_ball(y)
    close = lambda a, b: np.testing.assert_allclose(a, b, rtol=0, atol=30 * np.finfo(dtype).eps * radius)
    assert upper.dtype == dtype and sheet.contains(upper).all() and not rx.Hyperboloid(4, 2 * k).contains(upper).any()
    minkowski = np.asarray(upper, float) * np.asarray(other, float) @ [-1, 1, 1, 1]
    close(ball.dist(x, y), radius * np.arccosh(k * minkowski))
    close(sheet.dist(upper, other), ball.dist(x, y))
    close(sheet.to_ball(sheet.geodesic(upper, other, 0.3)), ball.geodesic(x, y, 0.3))
    assert ball.contains(np.array([[0.99, 0, 0], [1.01, 0, 0]]) * radius).tolist() == [True, False]
    assert np.isnan(sheet.from_ball(np.array([1.01, 0, 0]) * radius)).all()


def test_the_midpoint_of_a_far_cluster_in_float32():
    """Einstein's formula loses every digit there."""
    ball, centre = rx.PoincareBall(3), np.array([np.tanh(5), 0, 0])
    cluster = add(-1, centre, np.concatenate([X, -X])).astype("float32")
    assert ball.dist(centre, ball.midpoint(cluster)) < 3 * np.exp(10) * np.finfo("float32").eps


def test_midpoints_near_the_pole_and_of_nothing():
    far = np.float32([[[1e4, 0]], [[0, 2]]])
    np.testing.assert_allclose(rx.Stereographic(2, 1.0).midpoint(far), far[:, 0], rtol=1e-6)
    masked = lambda x: rx.PoincareBall(3).midpoint(x, np.zeros(6))
    assert not masked(X).any() and not jax.jacrev(masked)(X).any()


@pytest.mark.parametrize("model", ["ball", "hyperboloid"])
def test_geodesics_between_far_points(model, dtype):
    """Their error is that of storing the ends. Following the exponential would square it."""
    depth, shares = 7 if dtype == "float32" else 16, np.array([0, 0.25, 0.5, 0.75, 1])
    sheet = rx.Hyperboloid(3)
    space, convert = (sheet, np.asarray) if model == "hyperboloid" else (rx.PoincareBall(2), sheet.to_ball)
    for direction in ([0, 1], [-1, 0]):
        ends = np.array([[np.cosh(depth), *np.sinh(depth) * np.array(way)] for way in ([1, 0], direction)])
        total = np.arccosh(ends[0] * ends[1] @ [1, -1, -1])
        expected = np.sinh(np.stack([1 - shares, shares], axis=1) * total) / np.sinh(total) @ ends
        path = space.geodesic(*convert(ends).astype(dtype), shares)
        assert space.dist(convert(expected), path).max() < 3 * np.exp(depth) * np.finfo(dtype).eps


def test_features_of_any_size_land_inside_the_ball(dtype):
    ball = rx.PoincareBall(3, -3.0)
    x = ball.exp0((1e6 * V).astype(dtype))
    np.testing.assert_allclose(ball.exp0((np.finfo(dtype).max / 10 * V).astype(dtype)), x, rtol=1e-6)
    slope = jax.grad(lambda x: ball.log0(ball.mobius_add(x, x[::-1])).sum())(x)
    assert ball.contains(x).all() and ball.contains(ball.mobius_add(x, x)).all() and np.isfinite(slope).all()


@pytest.mark.slow
def test_a_batch_of_curvatures_and_a_wrong_one():
    solve = lambda k: rx.minimize(lambda x: rx.PoincareBall(3, k).dist(x, X[0]) ** 2, rx.PoincareBall(3, k), Y[0])
    results = jax.vmap(solve)(np.array([-2.0, -0.1, 1.0]))
    assert results.status.tolist() == [rx.Status.CONVERGED] * 2 + [rx.Status.INVALID_INPUT]
    np.testing.assert_allclose(results.x[:2], [X[0], X[0]], atol=1e-9)


@pytest.mark.parametrize("miss", [1e-4, 1e-2, 0.3])
def test_transport_towards_the_antipode(miss, dtype):
    """In the plane, it multiplies by the derivative of the rotation of the sphere that takes x to y."""
    space, x, y = rx.Stereographic(2, 1.0), np.array([0.6, 0.8], dtype), np.array([-0.6, -0.8 - miss], dtype)
    v = np.array([1, 0], dtype)
    moved, (p, q) = space.transport(x, y, v), (complex(*z) for z in (x, y))
    expected = (1 + q * p.conjugate()) / (1 + p * q.conjugate()) * (1 + abs(q) ** 2) / (1 + abs(p) ** 2)
    np.testing.assert_allclose(space.norm(y, moved), space.norm(x, v), rtol=10 * np.finfo(dtype).eps)
    assert abs(complex(*moved) - expected) < 10 * np.finfo(dtype).eps / miss
