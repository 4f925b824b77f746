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
    SPEC,
    defect,
    descend,
    equations,
    follow,
    frame,
    normal,
    orthonormalize,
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
    assert described(getattr(rx.optim, name))[:-1] == described(getattr(optax, name))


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
    mask = {"mask": {"real": True, "complex": True, "lines": False}} if name == "adamw" else {}
    theirs = getattr(optax, name)(schedule, **settings, **mask)
    got, expected = jax.jit(lambda *args: [follow(opt, *args)[0] for opt in (ours, theirs)])(params, grads)
    np.testing.assert_array_equal(got["real"], expected["real"])
    np.testing.assert_array_equal(got["complex"], expected["complex"])
    np.testing.assert_allclose(got["lines"], expected["lines"], rtol=0, atol=1e-12)


@pytest.mark.quick
@pytest.mark.gpu
def test_adam_follows_its_formula_on_stiefel(dtype):
    params, grads = problem(dtype)
    x, m, v = params["w"].astype(float), 0, 0
    for t, g in enumerate(grads["w"], 1):
        g = tangent(x, g)
        m, v = 0.9 * m + 0.1 * g, 0.999 * v + 0.001 * np.sum(g * g)
        x = orthonormalize(x - 0.3 * m / (1 - 0.9**t) / (np.sqrt(v / (1 - 0.999**t)) + 1e-8))
        m = tangent(x, m)
    got, state = run(rx.optim.adam(0.3, manifold=SPEC), params, grads)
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
        x = orthonormalize(x - 0.1 * m)
        m = tangent(x, m)
    got, state = run(rx.optim.sgd(0.1, 0.9, manifold=SPEC), params, grads)
    chex.assert_trees_all_close((got["w"], state.trace["w"]), (x, m), rtol=0, atol=1e-13)


def test_second_moment_uses_the_metric():
    x, g = np.diag([1.0, 4.0]), np.array([[[1.0, 2.0], [2.0, 3.0]]])
    _, state = run(rx.optim.adagrad(0.1, 0.0, manifold=rx.SPD(2)), x, g)
    np.testing.assert_allclose(state.nu, np.trace(x @ g[0] @ x @ g[0]), rtol=1e-13)


def test_each_factor_has_its_own_second_moment():
    """Adam's first step has the length of the learning rate in every factor, whatever the size of its gradient."""
    manifold = rx.Product({"one": rx.Euclidean(2), "many": rx.Power(rx.Product((rx.Euclidean(3), rx.Euclidean(4))), 2)})
    params = {"one": np.zeros(2), "many": (np.zeros((2, 3)), np.zeros((2, 4)))}
    sizes = np.array([[1e-2], [1e3]])
    grads = {"one": normal(0, (1, 2)), "many": (sizes * normal(1, (1, 2, 3)), normal(2, (1, 2, 4)) / sizes)}
    got, state = run(rx.optim.adam(0.5, eps=0.0, manifold=manifold), params, grads)
    assert jax.tree.map(np.shape, state.nu) == {"one": (), "many": ((2,), (2,))}
    for leaf in jax.tree.leaves(got):
        np.testing.assert_allclose(np.linalg.norm(leaf, axis=-1), 0.5, rtol=1e-12)


def test_weight_decay_spares_constrained_leaves():
    """On SPD, unlike Stiefel, no projection would hide a decay. The mask reads a constrained leaf, as optax's may."""
    params = {"p": np.diag([1.0, 2.0]), "w": np.ones((2, 2)), "b": np.ones(2)}
    spec = {"p": rx.SPD(2), "w": None, "b": None}
    mask = lambda params: {key: leaf.ndim > 1 for key, leaf in params.items()}
    grads = {key: np.zeros((1, *leaf.shape)) for key, leaf in params.items()}
    for opt in (
        rx.optim.adamw(0.1, weight_decay=0.5, mask=mask, manifold=spec),
        rx.optim.riemannian(optax.lion(0.1, weight_decay=0.5, mask=mask), spec),
    ):
        chex.assert_trees_all_close(run(opt, params, grads)[0], params | {"w": 0.95 * params["w"]}, atol=1e-14)


def test_adam_step_takes_six_matrix_products():
    """Two each to project the gradient, to retract and to transport. Only a huge step enters the retraction's loop."""
    x = jax.ShapeDtypeStruct((128, 16), "float32")
    opt = rx.optim.adam(1e-3, manifold=rx.Stiefel(128, 16))
    steps = list(equations(jax.make_jaxpr(opt.update)(x, jax.eval_shape(opt.init, x), x).jaxpr))
    looped = [e for loop in steps if loop.primitive.name == "while" for e in equations(loop.params["body_jaxpr"].jaxpr)]
    names = "dot_general", "riemax_narrow_product"
    products = lambda found: sum(e.primitive.name in names and e.outvars[0].aval.ndim == 2 for e in found)
    assert products(steps) - products(looped) == 6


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
    updates, state = jax.jit(opt.update)(first, opt.init(params), params)
    trace = (state[0] if lift else state).trace["w"]
    assert updates["w"].dtype == updates["b"].dtype == jnp.bfloat16 and trace.dtype == "float32"
    x, g = orthonormalize(params["w"].astype(float)), first["w"].astype(float)
    moved = tangent(x, g) if lift else tangent(orthonormalize(x - 0.1 * tangent(x, g)), tangent(x, g))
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
        "w": orthonormalize(x - 0.1 * tangent(x, np.sign(tangent(x, grads["w"][0])))),
        "b": b - 0.1 * (np.sign(grads["b"][0]) + 0.5 * b),
    }
    chex.assert_trees_all_close(got, expected, atol=1e-13)


def test_a_manifold_in_the_place_of_a_number_is_refused():
    for make in (rx.optim.sgd, rx.optim.adam, rx.optim.rmsprop):
        with pytest.raises(TypeError, match="manifold="):
            make(0.1, {"w": rx.Sphere(3)})
