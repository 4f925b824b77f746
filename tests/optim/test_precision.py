"""Training in half precision, and at the ends of float32's range."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import riemax as rx
from tests.optim.support import MANIFOLDS, defect, descend, frame, normal, run, single

HALVES = ["bfloat16", "float16"]
STIEFEL = rx.Stiefel(32, 8)
OPTIMIZERS = {
    "adam": rx.optim.adam(1e-5, manifold=STIEFEL),
    "sgd": rx.optim.sgd(1e-5, manifold=STIEFEL),
    "lifted": rx.optim.riemannian(optax.adam(1e-5), STIEFEL),
    "muon": rx.optim.muon(1e-4, manifold=STIEFEL),
    "hyperball": rx.optim.hyperball(optax.scale_by_adam(), 1e-4),
}


def along(opt, manifold, x, gradient, steps):
    """The last point, and whether all points on the way were on the manifold and all states finite."""

    def step(carry, _):
        updates, state = opt.update(gradient(carry[0]), carry[1], carry[0])
        y = optax.apply_updates(carry[0], updates)
        return (y, state), manifold.contains(y) & jnp.isfinite(optax.tree.max(jax.tree.map(abs, state)))

    (y, _), sound = jax.jit(lambda x: jax.lax.scan(step, (x, opt.init(x)), length=steps))(x)
    return y, sound.all()


@pytest.mark.delicate
@pytest.mark.parametrize("half", HALVES)
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_small_steps_add_up_as_in_float32(name, half):
    x, eps = frame(0, (32, 8), half), float(jnp.finfo(half).eps)
    grads = np.broadcast_to(normal(1, x.shape, half), (2000, *x.shape))
    got, state = run(OPTIMIZERS[name], x, grads)
    expected, _ = run(OPTIMIZERS[name], x.astype("float32"), grads.astype("float32"))
    assert got.dtype == half and abs(expected - x.astype("float32")).max() > 0.02
    np.testing.assert_allclose(state.master, expected, atol=1e-5)
    np.testing.assert_allclose(np.float64(got), expected, rtol=eps, atol=1e-5)


@pytest.mark.parametrize("half", HALVES)
def test_training_resumes_in_float32_and_after_weights_are_replaced(half):
    opt, grads = rx.optim.adam(1e-2, manifold=STIEFEL), normal(1, (20, 32, 8), half)
    x, state = run(opt, frame(0, (32, 8), half), grads)
    assert state.count == 20 and state.mu.dtype == "float32"
    wide = x.astype("float32")
    for y, saved in [(wide, state), (wide, opt.init(wide)), (frame(2, (32, 8), half), state)]:
        updates, _ = opt.update(grads[0].astype(y.dtype), saved, y)
        assert updates.dtype == y.dtype and np.linalg.norm(np.float64(updates)) < 0.2
        assert defect(y + updates) < 4 * float(jnp.finfo(y.dtype).eps)


@pytest.mark.delicate
@pytest.mark.parametrize("half", HALVES)
@pytest.mark.parametrize(
    ("manifold", "rate", "gradient"),
    [
        (rx.Simplex(3), 0.1, [1, 2, 3]),
        (rx.Positive(2), 10, [1, -1]),
        (rx.Hyperboloid(2), 0.1, [0, -1]),
        (rx.PoincareBall(3), 10, [1, 2, 3]),
        (rx.Scaled(rx.PoincareBall(3), 3), 10, [1, 2, 3]),
        (rx.SPD(2), 0.1, [[1, 2], [2, 4]]),
        (rx.DoublyStochastic(2), 0.1, [[1, 0], [0, 0]]),
    ],
    ids=repr,
)
def test_points_stay_on_an_open_manifold(manifold, rate, gradient, half):
    x, g = manifold.random_point(jax.random.key(0), half), jnp.array(gradient, half)
    y, sound = along(rx.optim.adam(rate, manifold=manifold), manifold, x, lambda _: g, 300)
    assert sound and np.vdot(np.float64(g), np.float64(y) - np.float64(x)) < 0


@pytest.mark.delicate
@pytest.mark.parametrize("cost", ["fit", "linear"])
@pytest.mark.parametrize("manifold", [rx.SPD(4), rx.Positive(4, 4), rx.SPD(4, metric="log_euclidean")], ids=repr)
@pytest.mark.parametrize("name", ["adam", "momentum"])
def test_large_rates_stay_finite_in_float32(name, manifold, cost):
    opt = rx.optim.adam(1.0, manifold=manifold) if name == "adam" else rx.optim.sgd(0.1, 0.9, manifold=manifold)
    x, a = manifold.random_point(jax.random.key(0), "float32"), normal(0, (4, 4), "float32")
    gradient = {"fit": lambda x: 2 * (x - a @ a.T), "linear": lambda _: a}[cost]
    assert along(opt, manifold, x, gradient, 200)[1]


def test_a_gradient_that_is_nan_shows_and_spares_the_rest_of_the_stack():
    x, g = np.ones((2, 3)), np.array([[[1, np.nan, 1], [1, 1, 1]]])
    y, _ = run(rx.optim.adam(0.1, manifold=rx.Positive(3)), x, g)
    assert np.isnan(y[0]).any() and (y[1] < 1).all()


@pytest.mark.delicate
@pytest.mark.parametrize("name", ["fixed-rank", "tucker", "tensor-train", "stiefel", "spd-unit-determinant"])
def test_a_point_rests_under_zero_gradients(name):
    manifold, embed = single(MANIFOLDS[name].manifold), MANIFOLDS[name].embed
    x = manifold.random_point(jax.random.key(0), "float32")
    y, _ = descend(rx.optim.adam(0.1, manifold=manifold), lambda _: 0.0, x, 20_000)
    np.testing.assert_allclose(embed(y), embed(x), atol=1e-5)


@pytest.mark.parametrize("half", HALVES)
def test_a_frequent_row_gets_the_whole_sum_of_its_gradients(half):
    table, grads = jnp.zeros((3, 1), half), jnp.full((512, 1), 1 / 512, half)
    for opt in (optax.sgd(1.0), rx.optim.sgd(1.0, manifold=rx.Euclidean(1))):
        got, _ = rx.optim.step_rows(opt, table, opt.init(table), np.ones(512, int), grads)
        assert got.dtype == half and got.ravel().tolist() == [0, -1, 0]
