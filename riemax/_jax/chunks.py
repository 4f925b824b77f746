"""A map over a batch on one device: a loop of chunks, and `vmap` in each."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core.tree import Tree

Axes = tuple[int | None, ...]


def map_chunks(
    fn: Callable[..., Tree],
    args: tuple[Tree, ...],
    axes: Axes,
    size: int,
    most: int,
    report: Callable[[Array, Array], None] = lambda first, stop: None,
    offset: Any = 0,
) -> Tree:
    """`vmap(fn)` over `size` instances from `offset` on, in equal chunks of at most `most`.

    The last overlaps the one before, so fn compiles once and no input is copied.
    """
    chunks = -(-size // most)
    width = -(-size // chunks)

    @jax.jit
    def solve(args: tuple[Tree, ...], start: Array) -> Tree:
        cut = lambda array: lax.dynamic_slice_in_dim(array, start, width)
        return jax.vmap(fn, axes)(
            *(arg if axis is None else jax.tree.map(cut, arg) for arg, axis in zip(args, axes))
        )

    def step(results: Tree, first: Array) -> tuple[Tree, None]:
        start = jnp.minimum(first, size - width)
        chunk = solve(args, offset + start)
        report(first, start + width)
        return jax.tree.map(
            lambda a, part: lax.dynamic_update_slice_in_dim(a, part, start, 0), results, chunk
        ), None

    firsts = width * jnp.arange(chunks, dtype="int32")
    blank = jax.tree.map(
        lambda a: jnp.zeros((size, *a.shape[1:]), a.dtype), solve.eval_shape(args, firsts[0])
    )
    return lax.scan(step, blank, firsts)[0]
