"""Steps for some rows of a table."""

import functools
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import riemax as rx
from tests.optim.support import normal

BALL = rx.PoincareBall(3)
TABLE = normal(0, (7, 3)) / 5
slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("opt", "precision"),
    [
        (rx.optim.adam(0.1, manifold=BALL), "float32"),
        slow(rx.optim.amsgrad(optax.linear_schedule(0.1, 0.01, 3), manifold=BALL), "float64"),
        slow(rx.optim.sgd(0.1, momentum=0.9, manifold=BALL), "float64"),
        slow(optax.chain(optax.clip_by_global_norm(0.5), rx.optim.rmsprop(0.1, manifold=BALL)), "float64"),
        slow(rx.optim.riemannian(optax.lion(0.1), BALL), "float32"),
        (optax.adam(0.1), "float64"),
    ],
)
def test_named_rows_take_the_dense_step_and_the_others_stay(opt, precision):
    table = TABLE.astype(precision)
    state, step, update = opt.init(table), jax.jit(functools.partial(rx.optim.step_rows, opt)), jax.jit(opt.update)
    for seed, rows in enumerate([[[2, 6], [2, -1]], [[0, 1], [2, 3]], [[4, 4], [7, -8]], [[6, 6], [6, 6]]]):
        rows, grads, dense = np.array(rows), normal(seed, (2, 2, 3), precision), np.zeros_like(table)
        inside = (rows >= -7) & (rows < 7)
        np.add.at(dense, rows[inside], grads[inside])
        updates, stepped = update(dense, state, table)
        named = dense.any(axis=1)
        pick = lambda new, old, named=named: np.where(named, new.T, old.T).T if new.ndim else new
        expected = jax.tree.map(pick, (table + updates, stepped), (table, state))
        table, state = step(table, state, rows, grads)
        chex.assert_trees_all_close((table, state), expected, atol=20 * np.finfo(precision).eps)
        chex.assert_trees_all_equal_dtypes((table, state), expected)


@pytest.mark.slow
def test_a_table_of_several_arrays():
    manifold = {"poses": rx.SpecialEuclidean(2), "bias": None}
    table = {"poses": manifold["poses"].random_point(jax.random.split(jax.random.key(0), 5)), "bias": np.zeros(5)}
    opt, rows = rx.optim.adam(0.1, manifold=manifold), np.array([3, 1])
    grads = jax.tree.map(lambda a: normal(0, a[rows].shape), table)
    stepped, _ = rx.optim.step_rows(opt, table, opt.init(table), rows, grads)
    assert manifold["poses"].contains(stepped["poses"]).all()
    for old, new in zip(jax.tree.leaves(table), jax.tree.leaves(stepped)):
        assert np.nonzero((old != new).reshape(5, -1).any(axis=1))[0].tolist() == [1, 3]


@pytest.mark.quick
@pytest.mark.delicate
def test_a_donated_table_is_never_copied():
    opt, count = rx.optim.adam(0.1, manifold=BALL), 100_003

    def step(table, state, rows):
        grads = jax.grad(lambda x: BALL.dist(x[0], x[1]).sum())(table[rows])
        return rx.optim.step_rows(opt, table, state, rows, grads)

    table, rows = jax.ShapeDtypeStruct((count, 3), "float32"), np.zeros((2, 8), int)
    program = jax.jit(step, donate_argnums=(0, 1)).lower(table, jax.eval_shape(opt.init, table), rows).compile()
    assert program.memory_analysis().temp_size_in_bytes < count
    assert not re.search(rf"\[{count}[,\]]\S* copy\(", program.as_text())


@pytest.mark.parametrize(
    ("manifold", "rows", "shape", "error", "message"),
    [
        (BALL, [7], (1, 3), ValueError, "a table of 7 rows"),
        (BALL, [0.0], (1, 3), TypeError, "rows must hold integers"),
        (BALL, [0], (7, 3), ValueError, r"the shape of table\[rows\]"),
        (rx.Power(BALL, 7), [0], (1, 3), ValueError, "not a Power"),
    ],
)
def test_bad_input(manifold, rows, shape, error, message):
    opt = rx.optim.adam(0.1, manifold=manifold)
    with pytest.raises(error, match=message):
        rx.optim.step_rows(opt, TABLE, opt.init(TABLE), rows, jnp.ones(shape))


def test_an_empty_batch_and_accumulated_gradients():
    opt = rx.optim.adam(0.1, manifold=BALL)
    np.testing.assert_array_equal(rx.optim.step_rows(opt, TABLE, opt.init(TABLE), [], np.ones((0, 3)))[0], TABLE)
    opt = optax.MultiSteps(opt, 2)
    with pytest.raises(ValueError, match="MultiSteps"):
        rx.optim.step_rows(opt, TABLE, opt.init(TABLE), [0], np.ones((1, 3)))
