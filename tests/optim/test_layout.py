"""How leaves are matched with manifolds, and what is said when they do not match."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import riemax as rx
from tests.optim.support import (
    SPEC,
    STIEFEL,
    defect,
    equations,
    frame,
    normal,
    polar,
    problem,
    run,
    tangent,
)

# The shape of a leaf, and how to read it as a stack of points of Stiefel(12, 4).
SHAPES = {
    "wide": ((4, 12), lambda a: a.T[None]),
    "flax convolution": ((2, 2, 3, 4), lambda a: a.reshape(1, 12, 4)),
    "wide flax convolution": ((2, 2, 1, 12), lambda a: a.reshape(4, 12).T[None]),
    "equinox convolution": ((4, 3, 2, 2), lambda a: a.reshape(4, 12).T[None]),
    "stacked twice and wide": ((2, 3, 4, 12), lambda a: a.reshape(6, 4, 12).swapaxes(1, 2)),
    "stacked convolution": ((5, 2, 2, 3, 4), lambda a: a.reshape(5, 12, 4)),
}


@pytest.mark.parametrize("case", SHAPES)
def test_kernel_shapes(case):
    shape, read = SHAPES[case]
    manifold, weights, g = rx.Stiefel(12, 4), normal(0, shape), normal(1, shape)
    opt = rx.optim.adam(0.1, eps=0.0, rate_per="point", manifold=manifold)

    @jax.jit
    def start_and_step(weights, g):
        x = rx.optim.nearest(weights, manifold)
        return x, x + opt.update(g, opt.init(x), x)[0]

    x, y = (read(np.asarray(a)) for a in start_and_step(weights, g))
    u, _, vt = np.linalg.svd(read(weights), full_matrices=False)
    np.testing.assert_allclose(x, u @ vt, atol=1e-13)
    steps = np.stack([tangent(*pair) for pair in zip(x, read(g))])
    expected = polar(x - 0.1 * steps / np.linalg.norm(steps, axis=(1, 2), keepdims=True))
    np.testing.assert_allclose(y, expected, atol=1e-13)


Axes = rx.optim.Axes
# Likewise, where axes are named.
BY_AXES = {
    "wide": ((4, 12), Axes(rx.Stiefel), lambda a: a.T[None]),
    "convolution": ((3, 3, 2, 5), Axes(rx.Stiefel), lambda a: a.reshape(1, 18, 5)),
    "equinox": ((5, 2, 3, 3), Axes(rx.Stiefel, columns=0), lambda a: a.reshape(5, 18).T[None]),
    "each head": ((8, 2, 3), Axes(rx.Stiefel, rows=0), lambda a: a.transpose(1, 0, 2)),
    "all heads": ((8, 2, 3), Axes(rx.Stiefel, 0, None), lambda a: a.reshape(1, 8, 6)),
    "a stack between": ((2, 5, 9, 3), Axes(rx.Stiefel, (0, -1), 2), lambda a: a.transpose(1, 2, 0, 3).reshape(5, 9, 6)),
}


@pytest.mark.parametrize("case", BY_AXES)
def test_named_axes(case):
    shape, axes, read = BY_AXES[case]
    weights, g, opt = normal(0, shape), normal(1, (1, *shape)), rx.optim.sgd(0.1, 0.5, manifold=axes)
    x = np.asarray(rx.optim.nearest(weights, axes))
    np.testing.assert_allclose(read(x), polar(read(weights)), atol=1e-13)
    steps = np.stack([tangent(*pair) for pair in zip(read(x), read(g[0]))])
    np.testing.assert_allclose(read(np.asarray(run(opt, x, g)[0])), polar(read(x) - 0.1 * steps), atol=1e-13)
    assert defect(read(np.asarray(rx.optim.initializer(axes)(jax.random.key(0), shape)))) < 1e-14


def test_a_wide_matrix_is_transposed_only_if_the_manifold_needs_that():
    x = rx.optim.nearest(normal(0, (3, 8)), Axes(lambda n, p: rx.Scaled(rx.Oblique(n, p), 2)))
    np.testing.assert_allclose(np.linalg.norm(x, axis=0), 2)


@pytest.mark.parametrize(
    ("spec", "shape", "message"),
    [
        (rx.Stiefel(512, 128), (128, 4, 128), "two ways.*Axes"),
        (Axes(rx.Stiefel), (4,), "no matrix"),
        (Axes(rx.Stiefel, 1, -1), (4, 3), "distinct axes"),
        (Axes(rx.Stiefel, 2), (4, 3), "out of bounds"),
        (Axes(rx.Stiefel, (0, 0)), (4, 3), "repeated"),
        (Axes(lambda n, p: rx.Orthogonal(n)), (4, 3), "4-by-3 matrices"),
    ],
)
def test_axes_are_never_guessed(spec, shape, message):
    with pytest.raises(ValueError, match=rf"params\['w'\].*{message}"):
        rx.optim.nearest({"w": np.ones(shape)}, spec)


@pytest.mark.parametrize("name", ["adam", "sgd", "lifted"])
@pytest.mark.parametrize("manifold", [STIEFEL, rx.Simplex(3)], ids=repr)
def test_a_traced_start_off_the_manifold_gives_nan_and_no_jump(manifold, name):
    opt = getattr(rx.optim, name)(1e-6, manifold=manifold) if name != "lifted" else MAKERS[1](manifold)
    first_update = jax.jit(jax.vmap(lambda x: opt.update(x[::-1], opt.init(x), x)[0]))
    off, on = first_update(np.stack([abs(normal(0, (6, 3))), manifold.nearest(normal(0, (6, 3)) ** 2)]))
    assert np.isnan(off).all() and np.isfinite(on).all()


def test_initializer_draws_a_different_point_for_each_layer():
    layers = jax.jit(lambda key: rx.optim.initializer(STIEFEL)(key, (2, 3, 6), jnp.bfloat16))(jax.random.key(0))
    assert layers.dtype == jnp.bfloat16 and layers.shape == (2, 3, 6)
    assert defect(layers.mT) < 1e-2 and abs(layers[0] - layers[1]).max() > 0.1


def test_nearest_keeps_dtypes_and_free_leaves():
    params = {"w": normal(0, (6, 3), jnp.bfloat16), "b": np.ones(3)}
    got = rx.optim.nearest(params, SPEC)
    assert got["b"] is params["b"] and got["w"].dtype == jnp.bfloat16 and defect(got["w"]) < 1e-2
    rx.optim.adam(0.1, manifold=SPEC).init(got)


def test_one_manifold_covers_each_leaf_of_a_subtree():
    params = {"block": [frame(0, (6, 3)), frame(1, (6, 3)).T], "rest": {"a": np.zeros(2), "b": np.zeros(1)}}
    grads = jax.tree.map(lambda a: normal(2, (1, *a.shape)), params)
    got, _ = run(rx.optim.sgd(1.0, manifold={"block": STIEFEL, "rest": None}), params, grads)
    assert max(defect(got["block"][0]), defect(got["block"][1].T)) < 1e-14
    np.testing.assert_array_equal(got["rest"]["a"], -grads["rest"]["a"][0])


PARAMS = {"layer": problem()[0]}
PAIR = rx.Product({"b": rx.Euclidean(3), "w": STIEFEL})
MAKERS = [lambda spec: rx.optim.adam(0.1, manifold=spec), lambda spec: rx.optim.riemannian(optax.lion(0.1), spec)]


def changed(**leaves):
    return {"layer": PARAMS["layer"] | leaves}


@pytest.mark.parametrize("make", MAKERS)
@pytest.mark.parametrize(
    ("spec", "params", "error", "message"),
    [
        ({"w": STIEFEL}, PARAMS, ValueError, r"no entry for params\['layer'\]\['b'\]"),
        (SPEC | {"c": None}, PARAMS, ValueError, r"manifold\['layer'\]\['c'\] matches no parameter"),
        (STIEFEL, PARAMS, ValueError, r"params\['layer'\]\['b'\] has shape \(3,\).*needs \(6, 3\)"),
        (SPEC, changed(w=np.ones((9, 2))), ValueError, r"params\['layer'\]\['w'\] has shape \(9, 2\)"),
        (SPEC, changed(w=np.ones((6, 3))), ValueError, r"params\['layer'\]\['w'\] is not on Stiefel.*nearest"),
        (SPEC, changed(w=np.full((6, 3), np.nan)), ValueError, r"\['w'\] is not on Stiefel"),
        (SPEC, changed(w=1.2 * np.eye(6, 3, dtype="float16")), ValueError, r"\['w'\] is not on Stiefel"),
        (SPEC, changed(w=np.eye(6, 3, dtype=int)), TypeError, r"\['w'\] must have a floating dtype"),
        (SPEC, changed(w=np.eye(6, 3, dtype=complex)), TypeError, r"\['w'\] must have a floating dtype"),
        (PAIR, {"layer": {"b": np.ones(3)}}, ValueError, r"params\['layer'\]\['b'\] must begin a point"),
        (PAIR, changed(b=np.ones((2, 3))), ValueError, r"params\['layer'\] must stack equally many"),
        ({"w": "stiefel", "b": None}, PARAMS, TypeError, r"manifold\['layer'\]\['w'\] must be a manifold"),
    ],
)
def test_init_names_the_leaf(make, spec, params, error, message):
    with pytest.raises(error, match=message):
        make({"layer": spec}).init(params)


@pytest.mark.parametrize("make", MAKERS)
def test_update_names_the_leaf(make):
    opt = make({"layer": SPEC})
    state = opt.init(PARAMS)
    with pytest.raises(ValueError, match=r"params\['layer'\]\['w'\] lies on a manifold, so update needs params"):
        opt.update(PARAMS, state)
    with pytest.raises(ValueError, match=r"gradient of params\['layer'\]\['w'\] must have shape \(6, 3\)"):
        opt.update(changed(w=np.ones((3, 6))), state, PARAMS)
    with pytest.raises(ValueError, match=r"only one of grads\['layer'\]\['c'\]"):
        opt.update(changed(c=np.ones(1)), state, PARAMS)


def test_other_mistakes():
    with pytest.raises(TypeError, match="call the class"):
        rx.optim.adam(0.1, manifold=rx.Stiefel)
    with pytest.raises(TypeError, match=r"the manifold of params\['layer'\]\['b'\] must be a manifold"):
        rx.optim.adam(0.1, manifold=lambda path, leaf: leaf.ndim == 2).init(PARAMS)
    with pytest.raises(ValueError, match=r"every array of params\['layer'\] must be given the same manifold"):
        rx.optim.adam(0.1, manifold=lambda path, leaf: PAIR if leaf.ndim == 1 else None).init(PARAMS)
    with pytest.raises(ValueError, match=r"state.mu does not fit params\['layer'\]\['w'\]"):
        MAKERS[0]({"layer": SPEC}).update(PARAMS, MAKERS[0](None).init(PARAMS), PARAMS)
    with pytest.raises(TypeError, match="transformation must be an optimizer"):
        rx.optim.riemannian(optax.lion, SPEC)
    with pytest.raises(ValueError, match="points of one array"):
        rx.optim.initializer(PAIR)
    with pytest.raises(ValueError, match=r"has shape \(5, 3\)"):
        rx.optim.initializer(STIEFEL)(jax.random.key(0), (5, 3))


def test_a_step_on_a_cpu_makes_no_batched_call_of_lapack():
    """Two of those at once can hang."""
    params = [jax.ShapeDtypeStruct((64, 64), "float32")] * 2
    opt = rx.optim.adam(0.1, manifold=rx.SPD(64))
    program = jax.make_jaxpr(opt.update)(params, jax.eval_shape(opt.init, params), params)
    calls = [e for e in equations(program) if e.primitive.name in ("cholesky", "triangular_solve")]
    assert calls and all(call.outvars[0].aval.ndim == 2 for call in calls)


def test_a_step_on_a_gpu_has_no_loop_and_no_branch():
    params = [jax.ShapeDtypeStruct((128, 16), "float32")] * 12
    opt = rx.optim.adam(0.1, manifold=rx.Stiefel(128, 16))
    program = jax.make_jaxpr(opt.update)(params, jax.eval_shape(opt.init, params), params)
    used = [equation.primitive.name for equation in equations(program, on_cpu=False)]
    assert not {"while", "cond", "cholesky"} & set(used)
