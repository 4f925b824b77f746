"""Control flow that stays cheap under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import lax

from riemax._core import tree

T = TypeVar("T")


def when(condition: Any, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if the condition holds, else `value`.

    It is a loop that runs at most once. A batched `cond` would run `update` even if no instance
    needs it.
    """
    once = lambda loop: (loop[0] & False, update(loop[1]))
    return lax.while_loop(lambda loop: loop[0], once, (jnp.asarray(condition), value))[1]


def compute_if(condition: Any, function: Callable[[Any], T], operand: Any, otherwise: T) -> T:
    """`function(operand)` if the condition holds, else `otherwise`, likewise.

    XLA hoists out of a loop whatever does not depend on its carry, and would then always compute
    it. So the operand is made to depend on the carry.
    """

    def once(loop: tuple[Any, T]) -> tuple[Any, T]:
        return loop[0] & False, function(tree.where(loop[0], operand, tree.zeros_like(operand)))

    return lax.while_loop(lambda loop: loop[0], once, (jnp.asarray(condition), otherwise))[1]
