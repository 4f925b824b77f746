"""Manifolds that are trained together with their points."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import riemax as rx
from tests.optim.support import descend, normal

PAIRS = np.triu_indices(8, 1)
slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)


def train(opt, loss, params, space, steps):
    """The last parameters and state, and whether every point was on its manifold after every step."""

    def step(carry, _):
        updates, state = opt.update(jax.grad(loss)(carry[0]), carry[1], carry[0])
        params = optax.apply_updates(carry[0], updates)
        return (params, state), space(params).contains(params["table"]).all()

    (params, state), inside = jax.jit(lambda *carry: jax.lax.scan(step, carry, length=steps))(params, opt.init(params))
    return params, state, inside.all()


@pytest.mark.parametrize(
    ("kind", "start", "truth", "precision", "lifted"),
    [
        (rx.Stereographic, 0.5, -1.5, "float32", False),
        (rx.Hyperboloid, -0.3, -2.0, "float64", False),
        slow(rx.Stereographic, -1.0, 0.5, "float64", False),
        slow(rx.PoincareBall, -0.1, -2.0, "float32", False),
        slow(rx.Hyperboloid, -2.0, -0.5, "float32", True),
    ],
)
def test_distances_give_away_the_curvature(kind, start, truth, precision, lifted):
    n, keys = 2 + (kind is rx.Hyperboloid), jax.random.split(jax.random.key(0), 8)
    points = kind(n, truth).random_point(keys, precision)
    distances = kind(n, truth).dist(points[PAIRS[0]], points[PAIRS[1]])
    params = {"space": kind(n, jnp.array(start, precision)), "table": kind(n, start).random_point(keys, precision)}
    space = lambda params: params["space"]
    stress = lambda p: jnp.sum((space(p).dist(p["table"][PAIRS[0]], p["table"][PAIRS[1]]) - distances) ** 2)
    rate, manifold = optax.cosine_decay_schedule(0.02, 3000), {"space": None, "table": space}
    opt = rx.optim.riemannian(optax.adam(rate), manifold) if lifted else rx.optim.adam(rate, manifold=manifold)
    params, state, inside = train(opt, stress, params, space, 3000)
    assert inside and params["table"].dtype == precision
    assert params["space"].curvature == pytest.approx(truth, abs=1e-2)
    if not lifted:
        momentum = state.mu["table"]
        tol = 100 * np.finfo(precision).eps * abs(momentum).max()
        np.testing.assert_allclose(space(params).project(params["table"], momentum), momentum, atol=tol)


@pytest.mark.parametrize("kind", [rx.Hyperboloid, slow(rx.PoincareBall)])
def test_a_hyperbolic_curvature_stays_negative(kind):
    space = lambda params: kind(3, params["k"])
    params = {"k": jnp.float32(-1), "table": kind(3).random_point(jax.random.split(jax.random.key(0), 2), "float32")}
    loss = lambda params: (space(params).dist(*params["table"]) - 1) ** 2 - 100 * params["k"]
    opt = rx.optim.adam(optax.cosine_decay_schedule(0.3, 300), manifold={"k": None, "table": space})
    params, _, inside = train(opt, loss, params, space, 300)
    assert inside and -1e-3 < params["k"] < 0
    assert space(params).dist(*params["table"]) == pytest.approx(1, abs=1e-3)


def test_points_keep_their_distance_from_the_origin_and_the_gradient_knows_it():
    """The ball shrinks past where the points were."""
    ball = lambda params: rx.PoincareBall(2, -jnp.exp(params["c"]))
    params = {"c": jnp.array(0.0), "table": jnp.array([[0.9, 0], [0, -0.99]])}
    depths = lambda params: ball(params).dist(np.zeros(2), params["table"])
    opt = rx.optim.sgd(1.0, manifold=lambda path, _: ball if path[0].key == "table" else None)
    step = jax.jit(lambda grads: optax.apply_updates(params, opt.update(grads, opt.init(params), params)[0]))

    shrunk = step({"c": jnp.array(-1.0), "table": jnp.zeros((2, 2))})
    assert shrunk["c"] == 1 and not ball(shrunk).contains(params["table"]).any()
    np.testing.assert_allclose(depths(shrunk), depths(params), rtol=1e-12)
    # So a loss of those distances does not depend on the curvature.
    assert abs(step(jax.grad(lambda params: depths(params).sum())(params))["c"]) < 1e-12


@pytest.mark.slow
def test_any_manifold_with_leaves_may_be_trained():
    plane = lambda params: rx.AffineSubspace(np.ones((1, 3)), params["total"])
    target, params = normal(0, 3), {"total": jnp.zeros(1), "table": jnp.zeros(3)}
    opt = rx.optim.sgd(0.1, momentum=0.5, manifold={"total": None, "table": plane})
    params, _, inside = train(opt, lambda p: jnp.sum((p["table"] - target) ** 2), params, plane, 300)
    assert inside
    np.testing.assert_allclose(params["table"], target, atol=1e-9)


def test_a_function_that_returns_no_manifold():
    with pytest.raises(TypeError, match="function of the parameters must be a manifold"):
        rx.optim.adam(0.1, manifold={"w": lambda params: params["w"]}).init({"w": np.ones(2)})


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
@pytest.mark.parametrize("radius", [2, 0])
def test_a_learned_radius_stays_positive(radius, dtype):
    spec = {"radius": None, "x": lambda p: rx.Scaled(rx.Sphere(4), p["radius"])}
    params = {"radius": jnp.array(1, dtype), "x": jnp.full(4, 0.5, dtype)}
    opt = rx.optim.adam(0.1, manifold=spec)
    got, _ = descend(opt, lambda p: jnp.sum((p["x"] - radius / 2) ** 2), params, 200)
    assert got["radius"] > 0 and abs(got["radius"] - radius) < 0.1
    assert spec["x"](got).contains(got["x"])
