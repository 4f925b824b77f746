"""Steps for a few rows of a large table."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from riemax._core import tree
from riemax._core.arrays import as_array, make_readable
from riemax._core.checks import is_traced
from riemax._core.tree import Tree
from riemax._jax.compilation import with_promotion
from riemax.manifolds._calls.half import widen
from riemax.optim._masters import MasterWeights


@with_promotion
def step_rows(
    optimizer: optax.GradientTransformation,
    table: Tree,
    state: optax.OptState,
    rows: ArrayLike,
    grads: Tree,
    **extra: Any,
) -> tuple[Tree, optax.OptState]:
    """Take a step for some rows of an embedding table. The others, and their moments, stay.

    Under `jax.jit`, with the table and the state donated, the work does not grow with the table.

    Args:
        optimizer: Any optimizer that treats rows separately, given the manifold of one row. Its
            count of steps, which schedules and bias corrections read, is shared by all rows.
        table: An array with one point in each row, or a tree of arrays with equally many rows.
        state: What `optimizer.init(table)` or the last step gave.
        rows: Integers, in any shape. The gradients of a repeated row are added. A row outside the
            table is an error, or is skipped if it is traced.
        grads: The gradient with respect to `table[rows]`.
        **extra: For `optimizer.update`.

    Returns:
        The new table and the new state.

    Examples:
        >>> import jax, jax.numpy as jnp, riemax as rx
        >>> opt = rx.optim.adam(0.5, rate_per="point", manifold=rx.PoincareBall(2))
        >>> table, rows = jnp.zeros((4, 2)), jnp.array([2, 0])
        >>> grads = jax.grad(lambda x: -x[:, 0].sum())(table[rows])
        >>> table, state = rx.optim.step_rows(opt, table, opt.init(table), rows, grads)
        >>> print(table[:, 0].round(3))
        [0.245 0.    0.245 0.   ]
    """
    table = jax.tree.map(jnp.asarray, make_readable("table", table))
    count = _count_rows(table)
    rows = _as_rows(rows, count)
    if not rows.size:
        return table, state
    distinct, grads = _merge_repeats(rows, _as_gradients(grads, table, rows.shape), count)

    # Slots left over by repeats hold a row past the end: they read the last, and are not written.
    read = lambda array: jnp.take(array, distinct, axis=0, mode="clip")
    write = lambda array, new: jnp.asarray(array).at[distinct].set(new, mode="drop")
    by_row = _has_rows(optimizer, table, state)
    points = jax.tree.map(read, table)
    moments = jax.tree.map(lambda rows, array: read(array) if rows else array, by_row, state)

    updates, moments = optimizer.update(grads, moments, points, **extra)

    table = jax.tree.map(write, table, optax.apply_updates(points, updates))
    keep = lambda rows, old, new: write(old, new) if rows else new
    return table, jax.tree.map(keep, by_row, state, moments)


def _count_rows(table: Tree) -> int:
    counts = {array.shape[:1] for array in jax.tree.leaves(table)}
    if len(counts) != 1 or counts <= {(), (0,)}:
        raise ValueError(
            f"table must hold arrays with equally many rows, got shapes {tree.shapes(table)}"
        )
    return counts.pop()[0]


def _as_rows(given: ArrayLike, count: int) -> Array:
    """Indices from 0, with `count` for any that lies outside."""
    rows = as_array(given, "rows")
    if rows.size and rows.dtype.kind not in "iu":
        raise TypeError(f"rows must hold integers, got {rows.dtype}")
    if not is_traced(given) and not all(-count <= row < count for row in _extremes(given)):
        raise ValueError(f"rows must index a table of {count} rows, got {_extremes(given)}")
    rows = rows.astype(int)
    rows = jnp.where(rows < 0, rows + count, rows)
    return jnp.where((rows < 0) | (rows >= count), count, rows)


def _extremes(rows: ArrayLike) -> tuple[int, int]:
    return int(np.min(np.asarray(rows), initial=0)), int(np.max(np.asarray(rows), initial=0))


def _as_gradients(grads: Tree, table: Tree, batch: tuple[int, ...]) -> Tree:
    """With one leading axis."""

    def flatten(array: Array, given: Any) -> Array:
        gradient, expected = as_array(given, "grads"), batch + array.shape[1:]
        if gradient.shape != expected:
            raise ValueError(
                f"grads must have the shape of table[rows], {expected}, got {gradient.shape}"
            )
        return gradient.reshape(math.prod(batch), *array.shape[1:])

    return jax.tree.map(flatten, table, grads)


def _merge_repeats(rows: Array, grads: Tree, count: int) -> tuple[Array, Tree]:
    """Each row once, padded with `count`, and the sum of its gradients."""
    rows = rows.ravel()
    distinct, slots = jnp.unique(rows, size=rows.size, fill_value=count, return_inverse=True)
    slots = jnp.where(rows < count, slots, rows.size)  # Past the end, so they are dropped.
    add_up = lambda g: jax.ops.segment_sum(widen(g), slots, rows.size).astype(g.dtype)
    return distinct, jax.tree.map(add_up, grads)


def _has_rows(optimizer: optax.GradientTransformation, table: Tree, state: Tree) -> Tree:
    """For each array of the state, whether it has a row for each of the table's."""
    accumulates = lambda node: isinstance(node, optax.MultiStepsState)
    if any(map(accumulates, jax.tree.leaves(state, accumulates))):
        raise ValueError("optimizer must step at every call, but MultiSteps would leave rows out")
    count = _count_rows(table)
    longer = jax.tree.map(lambda a: jax.ShapeDtypeStruct((count + 1, *a.shape[1:]), a.dtype), table)
    try:
        grown = jax.eval_shape(lambda table: optimizer.init(widen(table)), longer)
    except ValueError as error:
        raise ValueError(
            "optimizer must take any number of rows: give it the manifold of one row, not a Power"
        ) from error

    is_master = lambda node: isinstance(node, MasterWeights)

    def has_rows(array: Any, other: Any) -> Any:
        if is_master(array):
            inner = jax.tree.map(has_rows, array.inner_state, other)
            return MasterWeights(inner, jax.tree.map(lambda _: True, array.master))
        shape = jnp.shape(array)
        if other.shape != shape and (shape[:1], other.shape) != ((count,), (count + 1, *shape[1:])):
            raise ValueError("state must come from optimizer.init(table), and keep rows apart")
        return other.shape != shape

    return jax.tree.map(has_rows, state, grown, is_leaf=is_master)
