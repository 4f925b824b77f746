"""Control flow that stays cheap under `vmap`, and on an accelerator."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from riemax._core import tree
from riemax._jax.compaction import INNER, while_compacted

T = TypeVar("T")


def when(condition: Any, update: Callable[[T], T], value: T, repeat: Any = lax.while_loop) -> T:
    """`update(value)` if the condition holds, else `value`.

    It is a loop that runs at most once. A batched `cond` would run `update` even if no instance
    needs it. `repeat` is the kind of loop.
    """
    once = lambda loop: (loop[0] & False, update(loop[1]))
    return repeat(lambda loop: loop[0], once, (jnp.asarray(condition), value))[1]


def compute_if(condition: Any, function: Callable[[Any], T], operand: Any, otherwise: T) -> T:
    """`function(operand)` if the condition holds, else `otherwise`, likewise.

    XLA hoists out of a loop whatever does not depend on its carry, and would then always compute
    it. So the operand is made to depend on the carry.
    """

    def once(loop: tuple[Any, T]) -> tuple[Any, T]:
        return loop[0] & False, function(tree.where(loop[0], operand, tree.zeros_like(operand)))

    return lax.while_loop(lambda loop: loop[0], once, (jnp.asarray(condition), otherwise))[1]


def by_platform(on_cpu: Callable[..., T], on_accelerator: Callable[..., T], *operands: Any) -> T:
    """One of two ways to the same result. Only the one for the target is compiled.

    A CPU gains by skipping work. An accelerator does not: for each branch, and each trip of a loop
    of unknown length, the host waits for the device.
    """
    return lax.platform_dependent(*operands, cpu=on_cpu, default=on_accelerator)


def while_packed(unfinished: Callable[[T], Any], update: Callable[[T], T], first: T) -> T:
    """An inner `while_compacted`, with the carry's flags and real scalars held in one vector.

    On a GPU each array of a carry takes a kernel or two a trip, however small it is.
    """
    leaves, structure = jax.tree.flatten(first)
    dtypes = {i: a.dtype for i, a in enumerate(leaves) if a.ndim == 0 and a.dtype.kind in "fb"}

    def pack(carry: T) -> Any:
        leaves = jax.tree.leaves(carry)
        scalars = jnp.stack([leaves[i] for i in dtypes])
        return scalars, {i: leaf for i, leaf in enumerate(leaves) if i not in dtypes}

    def unpack(packed: Any) -> T:
        scalars, others = packed
        found = others | {i: a.astype(dtypes[i]) for i, a in zip(dtypes, scalars)}
        return jax.tree.unflatten(structure, [found[i] for i in sorted(found)])

    trip = lambda packed: pack(update(unpack(packed)))
    return unpack(
        while_compacted(lambda packed: unfinished(unpack(packed)), trip, pack(first), INNER)
    )
