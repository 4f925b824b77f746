"""The named optimizers, against optax and against their formulas written out in NumPy."""

import functools
import inspect

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import riemax as rx
from tests.optim.support import (
    MANIFOLDS,
    SPEC,
    defect,
    descend,
    equations,
    follow,
    frame,
    normal,
    polar,
    problem,
    run,
    tangent,
)

NAMES = ["sgd", "adam", "adamw", "amsgrad", "adagrad", "rmsprop"]
VARIANTS = [
    ("sgd", {}),
    ("sgd", {"momentum": 0.8, "nesterov": True}),
    ("adam", {"b1": 0.7, "eps": 0.1, "eps_root": 0.2}),
    ("adamw", {"nesterov": True, "weight_decay": 0.3}),
    ("amsgrad", {"b2": 0.5}),
    ("amsgrad", {"b2": 0.5, "bias_correction_mu": False, "bias_correction_nu": False}),
    ("adagrad", {"initial_accumulator_value": 2.0, "eps": 0.1}),
    ("rmsprop", {"eps": 0.1, "eps_in_sqrt": False}),
    ("rmsprop", {"centered": True, "momentum": 0.5, "initial_scale": 1.0, "bias_correction": True}),
]


@pytest.mark.quick
@pytest.mark.parametrize("name", NAMES)
def test_takes_the_arguments_of_optax(name):
    described = lambda fn: [(p.name, p.default, p.kind) for p in inspect.signature(fn).parameters.values()]
    shared = [p for p in described(getattr(rx.optim, name)) if p[0] not in ("manifold", "rate_per")]
    assert shared == described(getattr(optax, name))


@pytest.mark.parametrize(("name", "settings"), VARIANTS)
@pytest.mark.gpu
def test_equals_optax_on_free_leaves_and_on_factors_of_one_number(name, settings):
    """A stack of lines has one second moment for each entry, so each formula must reduce to optax's."""
    schedule = optax.linear_schedule(0.5, 0.25, 4)
    dtypes = {"real": "float32", "complex": "complex64", "lines": "float64"}
    params = {key: normal(0, (4, 1), dtype) for key, dtype in dtypes.items()}
    grads = {key: normal(1, (6, 4, 1), dtype) for key, dtype in dtypes.items()}
    spec = {"real": None, "complex": None, "lines": rx.Euclidean(1)}
    ours = getattr(rx.optim, name)(schedule, **settings, manifold=spec)
    theirs = getattr(optax, name)(schedule, **settings)
    got, expected = jax.jit(lambda *args: [follow(opt, *args)[0] for opt in (ours, theirs)])(params, grads)
    np.testing.assert_array_equal(got["real"], expected["real"])
    np.testing.assert_array_equal(got["complex"], expected["complex"])
    np.testing.assert_allclose(got["lines"], expected["lines"], rtol=0, atol=1e-12)


@pytest.mark.quick
@pytest.mark.gpu
@pytest.mark.parametrize(("rate_per", "entries"), [("point", 1), ("entry", 18)])
def test_adam_follows_its_formula_on_stiefel(rate_per, entries, dtype):
    params, grads = problem(dtype)
    x, m, v = params["w"].astype(float), 0, 0
    for t, g in enumerate(grads["w"], 1):
        g = tangent(x, g)
        m, v = 0.9 * m + 0.1 * g, 0.999 * v + 0.001 * np.sum(g * g)
        x = polar(x - 0.3 * m / (1 - 0.9**t) / (np.sqrt(v / entries / (1 - 0.999**t)) + 1e-8))
        m = tangent(x, m)
    got, state = run(rx.optim.adam(0.3, rate_per=rate_per, manifold=SPEC), params, grads)
    assert got["w"].dtype == state.mu["w"].dtype == state.nu["w"].dtype == dtype
    assert state.nu["w"].shape == ()
    chex.assert_trees_all_close(
        (got["w"], state.mu["w"], state.nu["w"]), (x, m, v), rtol=0, atol=20 * np.finfo(dtype).eps
    )


@pytest.mark.gpu
def test_sgd_transports_its_momentum():
    params, grads = problem()
    x, m = params["w"], 0
    for g in grads["w"]:
        m = 0.9 * m + tangent(x, g)
        x = polar(x - 0.1 * m)
        m = tangent(x, m)
    got, state = run(rx.optim.sgd(0.1, 0.9, manifold=SPEC), params, grads)
    chex.assert_trees_all_close((got["w"], state.trace["w"]), (x, m), rtol=0, atol=1e-13)


@pytest.mark.parametrize(("name", "settings"), VARIANTS[2:])
def test_the_rate_is_optaxs_where_all_entries_have_gradients_of_one_size(name, settings):
    x, grads = normal(0, (4, 5)), np.sign(normal(1, (4, 5))) * normal(2, (6, 1, 1))
    ours = getattr(rx.optim, name)(0.1, **settings, manifold=rx.Euclidean(4, 5))
    expected = run(getattr(optax, name)(0.1, **settings), x, grads)[0]
    np.testing.assert_allclose(run(ours, x, grads)[0], expected, atol=1e-12)


def test_a_complex_point_and_a_free_complex_leaf_both_converge():
    target, spec = np.exp(1j * normal(0, 3)), {"on": rx.ComplexCircle(3), "free": None}
    loss = lambda p: sum(jnp.sum(abs(leaf - target) ** 2) for leaf in p.values())
    for opt in (rx.optim.sgd(0.1, 0.5, manifold=spec), rx.optim.riemannian(optax.sgd(0.1), spec)):
        got, _ = descend(opt, loss, dict.fromkeys(spec, np.ones(3, complex)), 200)
        chex.assert_trees_all_close(got, dict.fromkeys(spec, target), atol=1e-12)


def test_second_moment_uses_the_metric():
    x, g = np.diag([1.0, 4.0]), np.array([[[1.0, 2.0], [2.0, 3.0]]])
    _, state = run(rx.optim.adagrad(0.1, 0.0, manifold=rx.SPD(2)), x, g)
    np.testing.assert_allclose(state.nu, np.trace(x @ g[0] @ x @ g[0]), rtol=1e-13)


def test_each_factor_has_its_own_second_moment():
    """Adam's first step moves the entries of every factor by the learning rate, whatever the size of its gradient."""
    manifold = rx.Product({"one": rx.Euclidean(2), "many": rx.Power(rx.Product((rx.Euclidean(3), rx.Euclidean(4))), 2)})
    params = {"one": np.zeros(2), "many": (np.zeros((2, 3)), np.zeros((2, 4)))}
    sizes = np.array([[1e-2], [1e3]])
    grads = {"one": normal(0, (1, 2)), "many": (sizes * normal(1, (1, 2, 3)), normal(2, (1, 2, 4)) / sizes)}
    got, state = run(rx.optim.adam(0.5, eps=0.0, manifold=manifold), params, grads)
    assert jax.tree.map(np.shape, state.nu) == {"one": (), "many": ((2,), (2,))}
    for leaf in jax.tree.leaves(got):
        np.testing.assert_allclose(np.mean(leaf**2, axis=-1) ** 0.5, 0.5, rtol=1e-12)


@pytest.mark.parametrize("lift", [False, True])
def test_weight_decay_shrinks_what_can_shrink(lift):
    """The mask reads a constrained leaf, as optax's may."""
    spec = {"spd": rx.SPD(2, retraction="linear"), "flat": rx.Euclidean(2, 2), "spared": rx.Euclidean(2), "w": None}
    spec |= {"frame": rx.Stiefel(3, 2), "sphere": rx.Scaled(rx.Sphere(2), 2), "b": None}
    params = {"spd": np.diag([1.0, 2.0]), "flat": np.ones((2, 2)), "spared": np.ones(2), "w": np.ones((2, 2))}
    params |= {"frame": frame(0, (3, 2)), "sphere": 2 * np.eye(2), "b": np.ones(2)}
    mask = lambda params: {key: leaf.ndim > 1 for key, leaf in params.items()}
    grads = {key: np.zeros((1, *leaf.shape)) for key, leaf in params.items()}
    lifted = rx.optim.riemannian(optax.lion(0.1, weight_decay=0.5, mask=mask), spec)
    opt = lifted if lift else rx.optim.adamw(0.1, weight_decay=lambda _: 0.5, mask=mask, manifold=spec)
    shrunk = {key: 0.95 * params[key] for key in ("spd", "flat", "w")}
    chex.assert_trees_all_close(run(opt, params, grads)[0], params | shrunk, atol=1e-14)


@pytest.mark.parametrize("name", ["fixed-rank", "tucker"])
def test_weight_decay_shrinks_the_product_of_factors(name):
    manifold, _, _, embed = MANIFOLDS[name]
    x = manifold.random_point(jax.random.key(0))
    grads = jax.tree.map(lambda a: np.zeros((1, *a.shape)), x)
    y, _ = run(rx.optim.adamw(0.1, weight_decay=0.5, manifold=manifold), x, grads)
    np.testing.assert_allclose(embed(y), 0.95 * embed(x), atol=1e-14)


def test_adam_step_takes_six_products_with_the_matrix_and_no_factorisation():
    """Two each to project the gradient, to retract and to transport. Only a long step enters the retraction's loops."""
    x = jax.ShapeDtypeStruct((128, 16), "float32")
    opt = rx.optim.adam(1e-3, manifold=rx.Stiefel(128, 16))
    steps = list(equations(jax.make_jaxpr(opt.update)(x, jax.eval_shape(opt.init, x), x).jaxpr))
    looped = [e for loop in steps if loop.primitive.name == "while" for e in equations(loop.params["body_jaxpr"].jaxpr)]
    names = "dot_general", "riemax_narrow_product"
    is_tall = lambda e: e.outvars[0].aval.ndim == 2 and 128 in e.invars[0].aval.shape
    products = lambda found: sum(e.primitive.name in names and is_tall(e) for e in found)
    assert products(steps) - products(looped) == 6
    assert not {"cholesky", "triangular_solve", "lu", "qr", "eigh", "svd"} & {e.primitive.name for e in steps}


def test_no_drift_in_100000_float32_steps():
    spec = {"w": rx.Stiefel(6, 3), "u": rx.Sphere(6)}
    params = {"w": frame(0, (6, 3), "float32"), "u": frame(1, (6, 1), "float32")[:, 0]}
    # Gradients that never settle, so that every step rounds anew.
    grads = {key: normal(2, (100_000, *leaf.shape), "float32") for key, leaf in params.items()}
    got, _ = run(rx.optim.adam(1e-2, manifold=spec), params, grads)
    assert max(defect(got["w"]), defect(got["u"][:, None])) < 5 * np.finfo("float32").eps
    assert abs(got["w"] - params["w"]).max() > 0.1


@pytest.mark.parametrize("lift", [False, True])
def test_bfloat16_geometry_is_computed_in_float32(lift):
    params, grads = jax.tree.map(lambda a: a.astype(jnp.bfloat16), problem(steps=300))
    opt = rx.optim.riemannian(optax.sgd(0.1, 0.5), SPEC) if lift else rx.optim.sgd(0.1, 0.5, manifold=SPEC)
    first = jax.tree.map(lambda g: g[0], grads)
    x = np.array([[1, 1, 1, 1, 0, 0], [1, -1, 0, 0, 1, 1], [0, 0, 1, -1, 1, -1]]).T / 2  # Exact in bfloat16.
    start = params | {"w": x.astype(jnp.bfloat16)}
    updates, state = jax.jit(opt.update)(first, opt.init(start), start)
    trace = (state.inner_state[0] if lift else state).trace["w"]
    assert updates["w"].dtype == updates["b"].dtype == jnp.bfloat16 and trace.dtype == "float32"
    g = first["w"].astype(float)
    moved = tangent(x, g) if lift else tangent(polar(x - 0.1 * tangent(x, g)), tangent(x, g))
    np.testing.assert_allclose(trace, moved, atol=3e-6)
    assert defect(run(opt, params, grads)[0]["w"]) < 2 * float(jnp.finfo(jnp.bfloat16).eps)


def test_momentum_is_stored_in_the_dtype_asked_for():
    got, state = run(rx.optim.adam(0.1, mu_dtype=jnp.bfloat16, manifold=SPEC), *problem("float32"))
    assert state.mu["w"].dtype == state.unconstrained[0].mu["b"].dtype == jnp.bfloat16
    assert defect(got["w"]) < 1e-6


LIFTED = {
    "lion": optax.lion,
    "adafactor": functools.partial(optax.adafactor, min_dim_size_to_factor=2),
    "muon": optax.contrib.muon,
}


@pytest.mark.parametrize("name", LIFTED)
@pytest.mark.gpu
def test_lifted_optimizer_finds_the_polar_factor(name):
    params, a = problem("float32")[0], normal(4, (6, 3), "float32")
    opt = rx.optim.riemannian(LIFTED[name](optax.cosine_decay_schedule(0.1, 400)), SPEC)
    loss = lambda p: jnp.sum((p["w"] - a) ** 2) + jnp.sum((p["b"] - 1) ** 2)
    got, _ = descend(opt, loss, params, 400)
    u, _, vt = np.linalg.svd(a, full_matrices=False)
    chex.assert_trees_all_close(got, {"w": u @ vt, "b": np.ones(3)}, atol=1e-2)
    assert defect(got["w"]) < 1e-6


@pytest.mark.quick
def test_lifted_step_is_projected_and_retracted():
    params, grads = problem(steps=1)
    got, _ = run(rx.optim.riemannian(optax.lion(0.1, weight_decay=0.5), SPEC), params, grads)
    x, b = params["w"], params["b"]
    expected = {
        "w": polar(x - 0.1 * tangent(x, np.sign(tangent(x, grads["w"][0])))),
        "b": b - 0.1 * (np.sign(grads["b"][0]) + 0.5 * b),
    }
    chex.assert_trees_all_close(got, expected, atol=1e-13)


def test_a_manifold_in_the_place_of_a_number_is_refused():
    for make in (rx.optim.sgd, rx.optim.adam, rx.optim.rmsprop):
        with pytest.raises(TypeError, match="manifold="):
            make(0.1, {"w": rx.Sphere(3)})
