"""The optimizers inside optax's wrappers and JAX's transformations."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import riemax as rx
from tests.optim.support import SPEC, STIEFEL, defect, follow, problem, run

PARAMS, GRADS = problem(steps=4)
close = functools.partial(chex.assert_trees_all_close, rtol=0, atol=1e-13)


def adam(rate=0.1, manifold=SPEC):
    return rx.optim.adam(rate, manifold=manifold)


@jax.jit
def plain(grads=GRADS, rate=0.1):
    return follow(adam(rate), PARAMS, grads)[0]


def test_schedule():
    got, _ = run(adam(lambda count: jnp.where(count < 2, 0.1, 0.0)), PARAMS, GRADS)
    close(got, plain(jax.tree.map(lambda g: g[:2], GRADS)))


def test_clipping_comes_first_in_a_chain():
    got, _ = run(optax.chain(optax.clip(0.5), adam()), PARAMS, GRADS)
    close(got, plain(jax.tree.map(lambda g: g.clip(-0.5, 0.5), GRADS)))


@pytest.mark.parametrize("manifold", [SPEC, STIEFEL, lambda path, leaf: STIEFEL], ids=["tree", "one", "function"])
def test_partition(manifold):
    opt = optax.partition({"on": adam(manifold=manifold), "off": optax.sgd(1.0)}, {"w": "on", "b": "off"})
    close(run(opt, PARAMS, GRADS)[0], {"w": plain(GRADS)["w"], "b": PARAMS["b"] - GRADS["b"].sum(0)})


def test_masked_may_hide_the_constrained_leaf():
    opt = optax.chain(optax.masked(adam(), {"w": False, "b": True}), optax.freeze({"w": True, "b": False}))
    close(run(opt, PARAMS, GRADS)[0], {"w": PARAMS["w"], "b": plain(GRADS)["b"]})


def test_multi_steps():
    got, _ = run(optax.MultiSteps(adam(), 2, accumulator_dtype="float64"), PARAMS, GRADS)
    close(got, plain(jax.tree.map(lambda g: (g[::2] + g[1::2]) / 2, GRADS)))


def test_apply_if_finite():
    spoiled = jax.tree.map(lambda g: np.insert(g, 2, np.nan, axis=0), GRADS)
    got, state = run(optax.apply_if_finite(adam(), 3), PARAMS, spoiled)
    close(got, plain(GRADS))
    assert state.total_notfinite == 1


@pytest.mark.parametrize(
    ("stored", "given"), [("bfloat16", "float32"), ("float32", "float64"), ("float32", "bfloat16")]
)
def test_apply_if_finite_with_gradients_of_another_type(stored, given):
    """As far as it works with optax's own optimizers."""
    opt = adam(manifold=STIEFEL) if given != "bfloat16" else rx.optim.sgd(0.01, manifold=STIEFEL)
    x, grads = jnp.asarray(PARAMS["w"], stored), jnp.asarray(GRADS["w"], given)
    got, _ = run(optax.apply_if_finite(opt, 3), x, jnp.insert(grads, 2, np.nan, axis=0))
    np.testing.assert_array_equal(got, run(opt, x, grads)[0], strict=True)


@pytest.mark.parametrize("function", [False, True])
def test_inject_hyperparams(function):
    if function:
        manifold = lambda path, leaf: STIEFEL if leaf.ndim == 2 else None
        opt = optax.inject_hyperparams(rx.optim.adam, static_args="manifold")(1.0, manifold=manifold)
    else:
        opt = optax.inject_hyperparams(rx.optim.adam)(1.0, manifold=SPEC)
    state = opt.init(PARAMS)
    state.hyperparams["learning_rate"] = jnp.asarray(0.1)
    close(jax.jit(functools.partial(follow, opt))(PARAMS, GRADS, state)[0], plain(GRADS))


@pytest.mark.parametrize("name", ["sgd", "adamw", "amsgrad", "adagrad", "rmsprop"])
def test_traced_settings_keep_the_state_s_shapes_and_dtypes(name):
    opt = optax.inject_hyperparams(getattr(rx.optim, name))(0.1, manifold=SPEC)
    params = {"w": PARAMS["w"].astype("float32"), "b": PARAMS["b"]}
    state = jax.eval_shape(opt.init, params)
    chex.assert_trees_all_equal_shapes_and_dtypes(jax.eval_shape(opt.update, params, state, params), (params, state))


def test_scan_with_donated_buffers():
    opt = rx.optim.amsgrad(0.1, manifold=SPEC)
    params = jax.tree.map(jnp.array, PARAMS)
    state = opt.init(params)
    got, _ = jax.jit(functools.partial(follow, opt), donate_argnums=(0, 2))(params, GRADS, state)
    assert all(leaf.is_deleted() for leaf in jax.tree.leaves((params, state)))
    assert defect(got["w"]) < 1e-14 and abs(got["w"] - PARAMS["w"]).max() > 0.01


def test_vmap_over_learning_rates():
    rates = np.array([0.01, 0.1, 1.0])
    got = jax.jit(jax.vmap(lambda rate: plain(GRADS, rate)))(rates)
    close(got, jax.tree.map(lambda *a: np.stack(a), *(plain(GRADS, rate) for rate in rates)))


def test_extra_arguments_pass_through_a_chain():
    plateau = lambda: optax.contrib.reduce_on_plateau()
    for opt in (optax.chain(plateau(), adam()), rx.optim.riemannian(optax.chain(optax.sgd(0.1), plateau()), SPEC)):
        updates, _ = jax.eval_shape(functools.partial(opt.update, value=1.0), PARAMS, opt.init(PARAMS), PARAMS)
        chex.assert_trees_all_equal_shapes(updates, PARAMS)


def test_tree_map_params_finds_the_moments():
    marked = optax.tree_map_params(adam(), lambda _: "parameter", adam().init(PARAMS))
    assert marked.mu["w"] == marked.unconstrained[0].nu["b"] == "parameter" and marked.count == 0


def test_without_manifolds_params_are_optional():
    opt = rx.optim.sgd(0.5)
    close(opt.update(PARAMS, opt.init(PARAMS))[0], jax.tree.map(lambda g: -0.5 * g, PARAMS))
