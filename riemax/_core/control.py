"""Control flow that stays cheap under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import lax

T = TypeVar("T")


def when(condition: Any, update: Callable[[T], T], value: T) -> T:
    """`update(value)` if the condition holds, else `value`.

    It is a loop that runs at most once. A batched `cond` would run `update` even if no instance needs it.
    """
    once = lambda loop: (loop[0] & False, update(loop[1]))
    return lax.while_loop(lambda loop: loop[0], once, (jnp.asarray(condition), value))[1]
