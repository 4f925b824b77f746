"""The history and the user's recordings: one row for the start, and one for each step."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core.pytree import Pytree, static
from riemax._core.tree import Tree
from riemax.solvers._loop.driver import Driver, Loop, Observer, unobserved
from riemax.solvers._result import History
from riemax.solvers._state import State


class Recorder(Pytree):
    """What to keep of each state, and room for how many."""

    record: Callable[[State], Tree] | None
    history: bool = static()
    length: int = static()
    avoids_nan: bool = static()  # `jax_debug_nans` would take a NaN past the end for a fault.

    def row(self, state: State) -> tuple[History | None, Tree]:
        history = History(state.value, state.grad_norm) if self.history else None
        return history, None if self.record is None else self.record(state)

    def blank_row(self, state: State) -> Tree:
        def blank(like: Any) -> Array:
            if not jnp.issubdtype(like.dtype, jnp.inexact):
                return jnp.zeros(like.shape, like.dtype)
            return jnp.full(like.shape, jnp.inf if self.avoids_nan else jnp.nan, like.dtype)

        return jax.tree.map(blank, jax.eval_shape(self.row, state))


class Log(Pytree):
    """The rows, of which the first `position` are written."""

    rows: Tree
    position: Array

    @classmethod
    def empty(cls, recorder: Recorder, state: State) -> "Log":
        repeat = lambda leaf: jnp.broadcast_to(leaf, (recorder.length, *leaf.shape))
        return cls(jax.tree.map(repeat, recorder.blank_row(state)), jnp.zeros((), "int32"))


def write_row(
    driver: Driver, recorder: Recorder, loop: Loop, log: Log, *, observe: Observer = unobserved
) -> tuple[Loop, Log]:
    """Run up to the step that the next row is for, and write it.

    The driver's own loops do not carry the log: in a batch they would copy it at every step.
    """
    loop = driver.run(loop, lambda state: driver.steps_taken(state) < log.position, observe)
    reached = driver.steps_taken(loop.state) == log.position
    row = lax.cond(reached, recorder.row, recorder.blank_row, loop.state)
    rows = jax.tree.map(lambda rows, leaf: rows.at[log.position].set(leaf), log.rows, row)
    return loop, Log(rows, log.position + 1)
