"""Leading batch axes, broadcast as in NumPy."""

import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import keystr

from riemax._core.tree import Tree

Shape: TypeAlias = tuple[int, ...]
Named: TypeAlias = dict[str, Tree]


def _batch_shapes(arguments: Named, ranks: Named) -> list[Shape]:
    leaves = zip(jax.tree.leaves(arguments), jax.tree.leaves(ranks))
    return [array.shape[: array.ndim - rank] for array, rank in leaves]


def common_batch(arguments: Named, ranks: Named) -> Shape:
    """The shape to which the batch axes broadcast.

    `ranks` has, for each array, the number of trailing axes that are no batch axes.
    """
    shapes = _batch_shapes(arguments, ranks)
    try:
        return jnp.broadcast_shapes(*shapes)
    except ValueError:
        paths = [path for path, _ in jax.tree.leaves_with_path(ranks)]
        names = [keystr(path[:1], simple=True) + keystr(path[1:]) for path in paths]
        got = [f"{shape} for {name}" for shape, name in zip(shapes, names)]
        raise ValueError(f"batch axes must broadcast together, got {', '.join(got)}") from None


def map_over_batch(fn: Callable[[Named], Tree], arguments: Named, ranks: Named) -> Tree:
    """`fn(arguments)` for each member of the batch.

    An array is never repeated along an axis that it lacks, so work on it alone is done once.
    """
    batch = common_batch(arguments, ranks)
    if not batch:
        return fn(arguments)
    leaves, structure = jax.tree.flatten(arguments)
    arrays, mapped_axes = [], []
    for array, own in zip(leaves, _batch_shapes(arguments, ranks)):
        padded = (1,) * (len(batch) - len(own)) + own
        kept = [axis for axis, size in enumerate(padded) if size == batch[axis]]
        arrays.append(array.reshape([batch[axis] for axis in kept] + [*array.shape[len(own) :]]))
        mapped_axes.append(kept)

    mapped = lambda *arrays: fn(jax.tree.unflatten(structure, arrays))
    for axis in reversed(range(len(batch))):
        mapped = jax.vmap(mapped, tuple(0 if axis in kept else None for kept in mapped_axes))
    return mapped(*arrays)


def key_axes(key: Array) -> int:
    """The number of axes of one key: 1 for the raw keys of `jax.random.PRNGKey`."""
    return 0 if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else min(key.ndim, 1)


def independent_keys(key: Array, batch: Shape) -> Array:
    """A key for each member of the batch. Members that would share one get keys derived from it."""
    one = key.shape[key.ndim - key_axes(key) :]
    if key.shape == batch + one:
        return key
    shared = jnp.broadcast_to(key, batch + one).reshape(math.prod(batch), *one)
    return jax.vmap(jax.random.fold_in)(shared, jnp.arange(len(shared))).reshape(batch + one)
