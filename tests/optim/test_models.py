"""Real Flax and Equinox models, with no adapter."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import riemax as rx
from tests.optim.support import defect, descend, frame, normal

ROUNDING = 8 * np.finfo("float32").eps
X, Y = normal(0, (16, 6), "float32"), normal(1, (16, 3), "float32")


def test_digits_classifier():
    datasets = pytest.importorskip("sklearn.datasets")
    images, labels = datasets.load_digits(return_X_y=True)
    images = (images / 16).astype("float32")
    test, train = np.split(np.random.default_rng(0).permutation(len(labels)), [450])
    params = {"w": frame(0, (64, 32), "float32"), "b": np.zeros(32, "float32"), "out": np.zeros((32, 10), "float32")}
    logits = lambda p, x: jnp.tanh(x @ p["w"] + p["b"]) @ p["out"]
    loss = lambda p: optax.softmax_cross_entropy_with_integer_labels(logits(p, images[train]), labels[train]).mean()
    opt = rx.optim.adam(0.05, manifold={"w": rx.Stiefel(64, 32), "b": None, "out": None})
    got, _ = descend(opt, loss, params, 150)
    assert np.mean(np.argmax(jax.jit(logits)(got, images[test]), axis=1) == labels[test]) >= 0.95
    assert got["w"].dtype == "float32" and defect(got["w"]) < ROUNDING
    assert np.linalg.norm(got["w"] - params["w"]) > 1


def test_linen_with_convolution_scanned_and_partitioned_layers():
    nn = pytest.importorskip("flax.linen")
    train_state = pytest.importorskip("flax.training.train_state")
    manifolds = {"conv": rx.Stiefel(6, 2), "stack": rx.Stiefel(6, 6), "head": rx.Stiefel(6, 3)}
    init = {name: rx.optim.initializer(manifold) for name, manifold in manifolds.items()}

    class Block(nn.Module):
        @nn.compact
        def __call__(self, x):
            return jnp.tanh(nn.Dense(6, kernel_init=init["stack"], name="dense")(x)), None

    class Model(nn.Module):
        @nn.compact
        def __call__(self, x):
            x = nn.Conv(2, (3,), kernel_init=init["conv"], name="conv")(x.reshape(-1, 3, 2)).reshape(-1, 6)
            x, _ = nn.scan(Block, variable_axes={"params": 0}, split_rngs={"params": True}, length=2)(name="stack")(x)
            return nn.Dense(3, kernel_init=nn.with_partitioning(init["head"], ("rows", None)), name="head")(x)

    model = Model()
    params = jax.jit(model.init)(jax.random.key(0), X)["params"]
    opt = rx.optim.adamw(0.05, manifold=lambda path, leaf: manifolds[path[0].key] if path[-1].key == "kernel" else None)
    state = train_state.TrainState.create(apply_fn=model.apply, params=params, tx=opt)

    def step(state, _):
        loss, grads = jax.value_and_grad(lambda p: jnp.mean((model.apply({"params": p}, X) - Y) ** 2))(state.params)
        return state.apply_gradients(grads=grads), loss

    state, losses = jax.jit(lambda state: jax.lax.scan(step, state, length=40))(state)
    got = nn.unbox(state.params)
    assert losses[-1] < 0.7 * losses[0]
    kernels = got["conv"]["kernel"].reshape(6, 2), got["stack"]["dense"]["kernel"], got["head"]["kernel"]
    assert max(map(defect, kernels)) < ROUNDING
    assert state.opt_state.nu["stack"]["dense"]["kernel"].shape == (2,)


@pytest.mark.parametrize("kind", ["tree", "function", "lifted"])
def test_nnx(kind):
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # Flax 0.12.12 fails to import on JAX 0.12.2.
    stiefel = rx.Stiefel(6, 3)
    model = nnx.Sequential(nnx.Linear(6, 3, kernel_init=rx.optim.initializer(stiefel), rngs=nnx.Rngs(0)))
    tree = {"layers": [{"kernel": stiefel, "bias": None}]}
    opt = {
        "tree": rx.optim.adam(0.1, manifold=tree),
        "function": rx.optim.sgd(0.2, 0.5, manifold=lambda path, leaf: stiefel if path[-1].key == "kernel" else None),
        "lifted": rx.optim.riemannian(optax.lion(0.03), tree),
    }[kind]
    optimizer = nnx.Optimizer(model, opt, wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        loss, grads = nnx.value_and_grad(lambda model: jnp.mean((model(X) - Y) ** 2))(model)
        optimizer.update(model, grads)
        return loss

    losses = [step(model, optimizer) for _ in range(30)]
    assert losses[-1] < 0.7 * losses[0] and defect(model.layers[0].kernel[...]) < ROUNDING


def test_equinox():
    eqx = pytest.importorskip("equinox")
    model = eqx.filter_jit(eqx.nn.MLP)(6, 3, 4, 1, jnp.tanh, dtype="float32", key=jax.random.key(0))
    params, rest = eqx.partition(model, eqx.is_array)
    manifold = lambda path, leaf: rx.Stiefel(max(leaf.shape), min(leaf.shape)) if leaf.ndim == 2 else None
    params = jax.jit(lambda params: rx.optim.nearest(params, manifold))(params)
    loss = lambda params: jnp.mean((jax.vmap(eqx.combine(params, rest))(X) - Y) ** 2)
    # A module of manifolds is callable, and must still be read as a tree.
    as_module = jax.tree.map_with_path(manifold, params)
    got, _ = descend(rx.optim.adam(0.05, manifold=as_module), loss, params, 40)
    loss = jax.jit(loss)
    assert loss(got) < 0.7 * loss(params)
    assert max(defect(layer.weight.T) for layer in got.layers) < ROUNDING


def kernels(path, leaf):
    return rx.optim.Axes(rx.Stiefel) if path[-1].key == "kernel" else None


def test_one_line_constrains_attention_and_convolutions():
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
    rngs, x = nnx.Rngs(0), normal(0, (4, 5, 2), "float32")
    attention = nnx.MultiHeadAttention(2, 8, decode=False, rngs=rngs)
    model = nnx.Sequential(nnx.Conv(2, 8, 3, rngs=rngs), attention, nnx.Linear(8, 2, rngs=rngs))
    nnx.update(model, jax.jit(lambda params: rx.optim.nearest(params, kernels))(nnx.state(model, nnx.Param)))
    optimizer = nnx.Optimizer(model, rx.optim.adamw(0.02, manifold=kernels), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        loss, grads = nnx.value_and_grad(lambda model: jnp.mean((model(x) - x) ** 2))(model)
        optimizer.update(model, grads)
        return loss

    losses = [step(model, optimizer) for _ in range(30)]
    assert losses[-1] < 0.7 * losses[0]
    assert defect(model.layers[0].kernel[...].reshape(6, 8).T) < ROUNDING
    assert defect(attention.query.kernel[...].reshape(16, 4)) < ROUNDING


@pytest.mark.parametrize(
    "adapter",
    [rx.FixedRank(12, 10, 3), {"lora_a": rx.optim.Axes(rx.Stiefel), "lora_b": None}],
    ids=["fixed rank", "orthonormal"],
)
@pytest.mark.parametrize("rank", [1, 3])
@pytest.mark.parametrize("name", ["adamw", "sgd"])
def test_low_rank_adaptation_from_zero(name, rank, adapter):
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
    params = rx.optim.nearest(nnx.state(nnx.LoRA(12, 3, 10, rngs=nnx.Rngs(0))), adapter)
    assert not params["lora_b"][...].any()
    target = frame(0, (12, rank), "float32") @ frame(1, (10, rank), "float32").T
    loss = lambda p: jnp.sum((p["lora_a"][...] @ p["lora_b"][...] - target) ** 2)
    schedule = optax.warmup_cosine_decay_schedule(0, {"adamw": 0.02, "sgd": 0.1}[name], 10, 500)
    assert loss(descend(getattr(rx.optim, name)(schedule, manifold=adapter), loss, params, 500)[0]) < 1e-6


def test_steps_on_two_factors_do_not_depend_on_how_they_share_their_size():
    a, target = normal(0, (12, 3)), normal(1, (12, 10))
    opt, loss = rx.optim.adam(0.02, manifold=rx.FixedRank(12, 10, 3)), lambda p: jnp.sum((p[0] @ p[1] - target) ** 2)
    one, other = (np.matmul(*descend(opt, loss, (size * a, np.zeros((3, 10))), 20)[0]) for size in (1, 1e-3))
    np.testing.assert_allclose(one, other, atol=1e-9)
