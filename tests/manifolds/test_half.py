"""Operations in half precision, and maps onto a manifold inside a layer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import riemax as rx
from tests.manifolds.cases import CASES, gaussian
from tests.optim.support import frame, normal, single

HALVES = ["bfloat16", "float16"]
REAL = [name for name in CASES if not any(word in name for word in ("complex", "hermitian", "circle", "unitary"))]
USUAL = ["stiefel", "spd", "poincare-ball", "simplex", "fixed-rank", "product"]


def cast(arrays, dtype):
    return jax.tree.map(lambda a: jnp.asarray(a, dtype), arrays)


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (n not in USUAL)) for n in REAL])
def test_every_operation_gives_the_result_of_float32_rounded(name):
    manifold, half, key = single(CASES[name].manifold), HALVES[REAL.index(name) % 2], jax.random.key(0)
    x = manifold.random_point(key, half)
    v = jax.tree.map(lambda a: a / 4, manifold.random_tangent(key, x))
    y, g = manifold.retract(x, v), cast(gaussian(0, x), half)
    assert manifold.contains(x) and manifold.contains(y)
    calls = {"inner": (x, v, v), "norm": (x, v), "project": (x, g), "retract": (x, v), "transport": (x, y, v)}
    calls |= {"egrad_to_rgrad": (x, g), "connection": (x, v, v, g), "nearest": (y,)}
    optional = {"exp": {"exp": (x, v)}, "log": {"log": (x, y), "dist": (x, y), "geodesic": (x, y, 0.5)}}
    optional["parallel"] = {"parallel_transport": (x, y, v)}
    for formula in CASES[name].formulas.split():
        calls |= optional[formula]

    everything = jax.jit(lambda calls: {op: getattr(manifold, op)(*arguments) for op, arguments in calls.items()})
    got, expected = everything(calls), everything(cast(calls, "float32"))
    for (path, a), b in zip(jax.tree.leaves_with_path(got), jax.tree.leaves(expected)):
        assert a.dtype == half, path
        np.testing.assert_allclose(np.float64(a), b, rtol=float(jnp.finfo(half).eps), atol=1e-6, err_msg=str(path))


def test_the_ball_near_its_rim():
    ball = rx.PoincareBall(2)
    slope = jax.grad(ball.dist)(jnp.array([0.97, 0], "float16"), jnp.array([0, 0.97], "float16"))
    np.testing.assert_allclose(slope, [34.07, -1.03], atol=0.02)
    x = jnp.array([0.98, 0], "bfloat16")
    np.testing.assert_array_equal(ball.mobius_add(x, 0 * x), x, strict=True)
    for y in (ball.mobius_add(x, x), ball.mobius_scale(np.float32(9), x), ball.exp(x, x), ball.nearest(2 * x)):
        assert y.dtype == "bfloat16" and 0.98 < float(y[0]) < 1


@pytest.mark.parametrize("half", HALVES)
def test_manifolds_made_of_half_precision_data(half):
    eye, one = jnp.eye(3, dtype=half), jnp.ones((), half)
    spaces = rx.GeneralizedStiefel(3, 2, eye), rx.SubspaceSphere(eye[:, :2]), rx.AffineSubspace(eye[:1], one[None])
    for manifold in (*spaces, rx.PoincareBall(3, -one), rx.Scaled(rx.Sphere(3), 2 * one)):
        x = manifold.random_point(jax.random.key(0), half)
        assert x.dtype == half and manifold.contains(x)
    assert 0.99 < float(rx.Hyperboloid(2).to_ball(jnp.array([6e4, 6e4], half))[0]) < 1


@pytest.mark.parametrize("half", HALVES)
def test_membership_allows_for_rounding_alone(half):
    x = frame(0, (50, 5))
    assert rx.Stiefel(50, 5).contains(cast(np.stack([x, 1.1 * x]), half)).tolist() == [True, False]
    assert not rx.Simplex(2).contains(jnp.array([0, 1], half))
    assert not rx.SPD(2).contains(jnp.ones((2, 2), half))


@pytest.mark.parametrize(
    ("onto", "weights"),
    [
        (lambda w: rx.optim.nearest(w, rx.optim.Axes(rx.Stiefel)), frame(0, (6, 3)).T),  # Equal singular values.
        (lambda w: rx.DoublyStochastic(4).nearest(jnp.exp(w)), 3 * normal(0, (2, 4, 4))),
    ],
    ids=["stiefel", "doubly stochastic"],
)
def test_a_map_inside_a_layer_has_the_right_gradient_in_every_precision(onto, weights):
    slopes, direction = normal(1, weights.shape), normal(2, weights.shape)
    loss = jax.jit(lambda w: jnp.sum(slopes.astype(w.dtype) * onto(w)))
    difference = (loss(weights + 1e-6 * direction) - loss(weights - 1e-6 * direction)) / 2e-6
    gradient = jax.grad(loss)(weights)
    np.testing.assert_allclose(np.vdot(gradient, direction), difference, atol=1e-7)
    np.testing.assert_allclose(np.float64(jax.grad(loss)(cast(weights, "bfloat16"))), gradient, atol=0.03)
