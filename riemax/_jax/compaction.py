"""Batch compaction: a loop whose batch does not wait for its slowest instance.

Under `vmap`, a `while_loop` steps every instance until the last has finished. This one keeps a
small pool of instances at work instead. When a quarter have finished, they are retired, and
others from the batch take their places. Each instance takes the same steps either way.

That pays on one CPU. An accelerator has lanes to spare, and a sharded batch should stay where it
is. Which of these it is shows only when a program is lowered, so the loop is a JAX primitive.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import get_abstract_mesh

from riemax._core import tree
from riemax._core.tree import Tree
from riemax._jax.closure.tracing import close_once
from riemax._jax.meshes.devices import count_devices
from riemax._jax.primitives import (
    lower_fun,
    moving,
    primitive,
)

T = TypeVar("T")

# The instances in a pool. Each operation has a fixed cost, which so many of them repay. A loop
# inside another has a smaller pool, or it would have none to refill it from.
INNER, MIDDLE, OUTER = 32, 128, 1024


def while_compacted(
    unfinished: Callable[[T], Any], update: Callable[[T], T], first: T, width: int
) -> T:
    """`lax.while_loop`, with a pool of this width in a batch."""
    mesh = get_abstract_mesh()
    if mesh.explicit_axes or mesh.auto_axes:
        return lax.while_loop(unfinished, update, first)
    first = jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), first)
    functions = close_once(unfinished, first), close_once(update, first)
    if any(function.jaxpr.effects or function.is_on_mesh for function in functions):
        return lax.while_loop(functions[0], functions[1], first)

    leaves, structure = jax.tree.flatten((first, functions))
    results = _loop.bind(*leaves, structure=structure, width=width, axes=None)
    return jax.tree.unflatten(jax.tree.structure(first), results)


def _in_lockstep(*leaves: Array, structure: Any, width: int, axes: Any) -> list[Array]:
    """`axes` holds 0 or `None` for each leaf of a batch, and is itself `None` without a batch."""

    def one_instance(*leaves: Array) -> list[Array]:
        first, (unfinished, update) = jax.tree.unflatten(structure, leaves)
        return jax.tree.leaves(lax.while_loop(unfinished, update, first))

    return one_instance(*leaves) if axes is None else jax.vmap(one_instance, axes)(*leaves)


class _Pool(NamedTuple):
    carries: list[Array]  # Of the whole batch.
    places: Array  # In the queue, of the instances at work. Those past its end are vacant.
    taken: Array  # From the queue.


def queue_of(waiting: Array) -> tuple[Array, Array]:
    """The indices where a vector is true, padded with its length, and their count."""
    size, turns = waiting.size, jnp.cumsum(waiting, dtype="int32")
    places, queue = jnp.where(waiting, turns - 1, size), jnp.full(size, size, "int32")
    return queue.at[places].set(lax.iota("int32", size), mode="drop"), turns[-1]


def _in_pool(*leaves: Array, structure: Any, width: int, axes: Any) -> list[Array]:
    size, count = len(leaves[0]), structure.children()[0].num_leaves
    carries, constants = list(leaves[:count]), leaves[count:]

    def apply(function: int, carries: list[Array], constants: Any) -> Tree:
        def one_instance(*leaves: Array) -> Tree:
            carry, functions = jax.tree.unflatten(structure, leaves)
            return functions[function](carry)

        return jax.vmap(one_instance, axes)(*carries, *constants)

    unfinished, update = functools.partial(apply, 0), functools.partial(apply, 1)
    queue, length = queue_of(unfinished(carries, constants))

    def one_round(pool: _Pool) -> _Pool:
        instances = queue.at[pool.places].get(mode="fill", fill_value=size)
        take = lambda array: array.at[instances].get(mode="clip", wrap_negative_indices=False)
        own = [a if axis is None else take(a) for a, axis in zip(constants, axes[count:])]

        def step(loop: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
            old, active = loop
            new = jax.vmap(tree.where)(active, jax.tree.leaves(update(old, own)), old)
            return new, active & unfinished(new, own)

        least = jnp.where(pool.taken < length, width * 3 // 4, 0)
        first = list(map(take, pool.carries)), instances < size
        carries, active = lax.while_loop(lambda loop: loop[1].sum() > least, step, first)

        put = lambda a, part: a.at[instances].set(part, mode="drop", wrap_negative_indices=False)
        vacancies = jnp.cumsum(~active, dtype="int32")
        places = jnp.where(active, pool.places, pool.taken + vacancies - 1)
        return _Pool(list(map(put, pool.carries, carries)), places, pool.taken + vacancies[-1])

    first = _Pool(carries, lax.iota("int32", width), jnp.int32(width))
    return lax.while_loop(lambda pool: pool.places.min() < length, one_round, first).carries


def _lower_for_cpu(context: Any, *operands: Any, **settings: Any) -> Any:
    size = 0 if settings["axes"] is None else context.avals_out[0].shape[0]
    is_large = isinstance(size, int) and size > settings["width"]
    pays = is_large and count_devices(context.module_context.axis_context) == 1
    return lower_fun(_in_pool if pays else _in_lockstep)(context, *operands, **settings)


def _batch(leaves: Any, new_axes: Any, *, structure: Any, width: int, axes: Any) -> Any:
    count = structure.children()[0].num_leaves
    if axes is not None or any(any(jax.typeof(leaf).sharding.spec) for leaf in leaves):
        loop = functools.partial(_in_lockstep, structure=structure, width=width, axes=axes)
        return jax.vmap(loop, tuple(new_axes))(*leaves), [0] * count

    axes = tuple(None if axis is None and i >= count else 0 for i, axis in enumerate(new_axes))
    leaves = jax.vmap(lambda *leaves: leaves, tuple(new_axes), axes)(*leaves)
    return _loop.bind(*leaves, structure=structure, width=width, axes=axes), [0] * count


def _jvp(leaves: Any, tangents: Any, **settings: Any) -> Any:
    changes = moving(tangents)
    loop = lambda own: _in_lockstep(*(own.get(i, a) for i, a in enumerate(leaves)), **settings)
    return jax.jvp(loop, ({i: leaves[i] for i in changes},), (changes,))


_loop = primitive(
    "while_compacted",
    _in_lockstep,
    lambda *leaves, structure, **_: leaves[: structure.children()[0].num_leaves],
    multiple_results=True,
    lower=lower_fun(_in_lockstep),
    lower_for_cpu=_lower_for_cpu,
    jvp=_jvp,
    batch=_batch,
)
