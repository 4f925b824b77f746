"""Work that few instances of a batch need, at a cost to those alone.

Under `vmap`, a `cond` runs both branches for every instance, with temporaries for all of them. Here
the instances in need are gathered, a chunk at a time. Their batch is known only when a program is
lowered, after every `vmap`, so this is a JAX primitive.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from riemax._core.tree import Tree
from riemax._jax.compaction import queue_of
from riemax._jax.compilation import precise
from riemax._jax.meshes.devices import count_devices

T = TypeVar("T")

# The entries of a chunk's largest array. A CPU takes one instance at a time, so that its answer
# does not depend on the batch.
_CHUNK_ENTRIES = {"cpu": 1, None: 2**20}


def redo_where(
    needed: Array,
    redo: Callable[[T, Tree], T],
    result: T,
    operand: Tree,
    entries: int,
    gathers: bool,
) -> T:
    """`redo(result, operand)` if it is needed, else `result`. It is a constant to autodiff.

    Args:
        needed: A flag.
        redo: A function that closes over no array. A second use of it must do no harm.
        result: A pytree of arrays.
        operand: Another.
        entries: Of the largest array that `redo` makes.
        gathers: Whether a lone instance on several devices may be redone, on each of them whole.
    """
    leaves, structure = jax.tree.flatten(lax.stop_gradient((result, operand)))
    settings = {"redo": redo, "structure": structure, "entries": entries, "gathers": gathers}
    results = _redo.bind(needed, *map(jnp.asarray, leaves), **settings)
    return jax.tree.unflatten(jax.tree.structure(result), results)


def _count_results(structure: Any) -> int:
    return structure.children()[0].num_leaves


@precise
def _in_chunks(needed: Array, *leaves: Array, redo: Any, structure: Any, width: int) -> list[Array]:
    """All begin with the axes of the batch. An operand's have length 1 where it is shared."""
    count = _count_results(structure)
    if needed.ndim == 0:
        lifted = _in_chunks(
            *(a[None] for a in (needed, *leaves)), redo=redo, structure=structure, width=1
        )
        return [a[0] for a in lifted]
    if isinstance(needed.size, int):  # That of an exported program may be a symbol.
        width = min(width, needed.size)
    if width == 0:
        return list(leaves[:count])
    batch = needed.shape
    axes = [
        None if i >= count and math.prod(a.shape[: len(batch)]) == 1 else 0
        for i, a in enumerate(leaves)
    ]

    def one_instance(*leaves: Array) -> list[Array]:
        return jax.tree.leaves(redo(*jax.tree.unflatten(structure, leaves)))

    def all_chunks(loop: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        # The work must depend on the carry, or XLA would hoist it out of the loop.
        _, flags, operands = lax.optimization_barrier((loop[0], needed, leaves[count:]))
        queue, length = queue_of(flags.ravel())

        def one_chunk(chunk: Array, results: list[Array]) -> list[Array]:
            turns = chunk * width + lax.iota("int32", width)
            places = jnp.unravel_index(queue[jnp.where(turns < length, turns, 0)], batch)

            def take(a: Array, axis: int | None) -> Array:
                if axis is None:
                    return a.reshape(a.shape[len(batch) :])
                return a.at[places].get(mode="clip", wrap_negative_indices=False)

            put = lambda a, part: a.at[places].set(part, mode="clip", wrap_negative_indices=False)
            found = jax.vmap(one_instance, axes)(*map(take, [*results, *operands], axes))
            return list(map(put, results, found))

        return loop[0] & False, lax.fori_loop(0, -(-length // width), one_chunk, loop[1])

    with jax.named_scope("seldom"):  # For profiles, and for counts of launches.
        return lax.while_loop(
            lambda loop: loop[0], all_chunks, (needed.any(), list(leaves[:count]))
        )[1]


def _lower(
    context: Any, *operands: Any, entries: int, gathers: bool, platform: str | None, **settings: Any
) -> Any:
    is_spread = count_devices(context.module_context.axis_context) > 1
    if is_spread and context.avals_in[0].ndim == 0 and not gathers:
        return operands[1 : 1 + len(context.avals_out)]
    width = max(_CHUNK_ENTRIES[platform] // entries, 1)
    return mlir.lower_fun(_in_chunks)(context, *operands, width=width, **settings)


def _batch(leaves: Sequence[Array], axes: Sequence[Any], **settings: Any) -> Any:
    own = 1 + _count_results(settings["structure"])
    moved = tuple(None if axis is None and i >= own else 0 for i, axis in enumerate(axes))
    leaves = jax.vmap(lambda *leaves: leaves, tuple(axes), moved)(*leaves)
    leaves = [a[None] if axis is None else a for a, axis in zip(leaves, moved)]
    return _redo.bind(*leaves, **settings), [0] * (own - 1)


def _evaluate(*leaves: Array, **settings: Any) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_redo.bind, **settings))(*leaves)


_redo = Primitive("riemax_redo_where")
_redo.multiple_results = True
_redo.def_impl(_evaluate)
_redo.def_abstract_eval(
    lambda _, *leaves, structure, **__: list(leaves[: _count_results(structure)])
)
batching.primitive_batchers[_redo] = _batch
for _platform in _CHUNK_ENTRIES:
    mlir.register_lowering(_redo, functools.partial(_lower, platform=_platform), platform=_platform)
