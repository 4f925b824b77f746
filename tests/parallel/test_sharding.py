"""One large problem, or one model, spread over several devices."""

import functools
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

import riemax as rx
from riemax.optim import Axes
from tests.optim.support import frame, normal
from tests.subproblem import oracle

N = 480  # Large enough for Lanczos to be the default.


@pytest.fixture(params=[AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])
def place(request, devices):
    mesh = Mesh(np.array(devices), ("rows",), axis_types=(request.param,))
    return lambda tree, *axes: jax.device_put(tree, NamedSharding(mesh, P(*axes)))


def run_without_gathering(solve, devices, a, *args):
    """The result for a matrix sharded by rows, after checking that no device ever holds more than its own rows."""
    rows = jax.device_put(a, NamedSharding(Mesh(np.array(devices), ("rows",)), P("rows")))
    program = jax.jit(solve).lower(rows, *args).compile()
    shapes = set(re.findall(r"f64\[([\d,]+)\]", program.as_text()))
    assert f"{N // 4},{N}" in shapes
    assert max(np.prod([int(n) for n in shape.split(",")]) for shape in shapes) < N * N
    return program(rows, *args)


def spectrum():
    values, vectors = np.concatenate([[-2.0], np.linspace(0, 1, N - 1)]), frame(0, (N, N))
    a = (vectors * values) @ vectors.T
    return (a + a.T) / 2, vectors


def test_minimize_with_a_matrix_sharded_by_rows(devices):
    solve = lambda a, x0: rx.minimize(lambda x, a: x @ (a @ x), rx.Sphere(N), x0, args=(a,))
    sol = run_without_gathering(solve, devices, spectrum()[0], np.full(N, N**-0.5))
    assert sol.success and abs(sol.value + 2) < 1e-13


def test_hard_subproblem_with_a_matrix_sharded_by_rows(devices):
    a, vectors = spectrum()
    b = vectors[:, 1:] @ normal(1, N - 1) / N
    sol = run_without_gathering(rx.btrs, devices, a, b)
    optimum, scale = oracle.optimum(a, b)
    assert sol.success and sol.hard_case and abs(sol.value - optimum) < 1e-12 * scale


def train_step(opt, params, state, x, y):
    grads = jax.grad(lambda p: jnp.mean((jnp.tanh(x @ p["w"] + p["b"]) - y) ** 2))(params)
    updates, state = opt.update(grads, state, params)
    return optax.apply_updates(params, updates), state


def test_data_parallel_training_gives_the_single_device_result(place):
    opt = rx.optim.adam(0.1, manifold={"w": rx.Stiefel(8, 4), "b": None})
    params, batch = {"w": frame(0, (8, 4)), "b": np.zeros(4)}, (normal(1, (32, 8)), normal(2, (32, 4)))
    step = jax.jit(functools.partial(train_step, opt))
    alone, together = (params, opt.init(params)), (place(params), opt.init(place(params)))
    for _ in range(10):
        alone, together = step(*alone, *batch), step(*together, *place(batch, "rows"))
    assert len(together[0]["w"].sharding.device_set) == 4
    chex.assert_trees_all_close(jax.device_get(together), jax.device_get(alone), rtol=0, atol=1e-13)


@pytest.mark.parametrize("lift", [False, True], ids=["adam", "lifted"])
def test_state_keeps_the_sharding_of_the_parameters(place, lift):
    spec = {"w": rx.Stiefel(8, 4), "stack": rx.Sphere(3), "b": None}
    opt = rx.optim.riemannian(optax.adam(0.1), spec) if lift else rx.optim.adam(0.1, manifold=spec)
    params = {"w": frame(0, (8, 4)), "stack": frame(1, (4, 3, 1))[..., 0], "b": np.zeros(4)}
    grads = jax.tree.map(lambda a: normal(2, a.shape), params)
    state = opt.init(place(params, "rows"))
    updates, after = jax.jit(opt.update)(place(grads, "rows"), state, place(params, "rows"))
    rows = place(params, "rows")["b"].sharding
    for tree in (updates, (state[0] if lift else state).mu, (after[0] if lift else after).mu):
        assert all(leaf.sharding.is_equivalent_to(rows, leaf.ndim) for leaf in jax.tree.leaves(tree))
    for old, new in zip(jax.tree.leaves(state), jax.tree.leaves(after)):
        assert (old.shape, old.dtype) == (new.shape, new.dtype)
        assert old.sharding.shard_shape(old.shape) == new.sharding.shard_shape(new.shape)
    expected = jax.jit(lambda grads, params: opt.update(grads, opt.init(params), params)[0])(grads, params)
    chex.assert_trees_all_close(jax.device_get(updates), expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize(
    ("name", "spec", "shape", "split", "dtype"),
    [
        ("adamw", Axes(rx.Stiefel), (64, 6), ["rows"], "float32"),
        ("adamw", Axes(rx.Stiefel), (6, 64), [None, "rows"], "bfloat16"),
        ("adam", Axes(rx.Stiefel, 0, (1, 2)), (6, 4, 16), [None, "rows"], "float32"),
        ("adam", Axes(rx.Oblique, 1, 0), (64, 6), ["rows"], "float32"),
        ("muon", Axes(rx.Stiefel), (64, 6), ["rows"], "float64"),
    ],
    ids=["tall", "wide", "heads", "unit rows", "muon"],
)
def test_a_step_never_gathers_a_matrix_that_is_split_along_its_long_side(place, name, spec, shape, split, dtype):
    opt, x = getattr(rx.optim, name)(0.1, manifold=spec), np.asarray(rx.optim.nearest(normal(0, shape, dtype), spec))
    g, update = normal(1, shape, dtype), jax.jit(opt.update)
    arguments = place(g, *split), opt.init(place(x, *split)), place(x, *split)
    assert not re.search("all-gather|all-to-all", update.lower(*arguments).compile().as_text())
    updates, _ = update(*arguments)
    assert updates.sharding.is_equivalent_to(arguments[0].sharding, len(shape))
    expected = update(g, opt.init(x), x)[0]
    np.testing.assert_allclose(
        np.float64(updates), np.float64(expected), atol=max(4 * float(jnp.finfo(dtype).eps), 1e-13)
    )


def test_nnx_layer_with_sharding_annotations(devices):
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # Flax 0.12.12 fails to import on JAX 0.12.2.
    stiefel = rx.Stiefel(8, 4)
    with jax.set_mesh(Mesh(np.array(devices), ("rows",))):
        init = nnx.with_partitioning(lambda key, shape, dtype: jnp.asarray(frame(0, shape, dtype)), ("rows", None))
        model = nnx.Linear(8, 4, kernel_init=init, rngs=nnx.Rngs(0))
        optimizer = nnx.Optimizer(model, rx.optim.adam(0.1, manifold={"kernel": stiefel, "bias": None}), wrt=nnx.Param)
        loss = lambda model: model(np.ones(8, "float32")).sum()
        nnx.jit(lambda model, optimizer: optimizer.update(model, nnx.grad(loss)(model)))(model, optimizer)
    for array in (model.kernel[...], optimizer.opt_state.mu["kernel"][...]):
        assert array.sharding.shard_shape(array.shape) == (2, 4) and abs(np.asarray(array)).max() > 0
