"""A batch that is too large for its devices' memory. It stays on the host, and visits in slabs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from riemax._core.tree import Tree
from riemax._jax.chunks import Axes

# Of the free memory, for a slab's inputs and results. The rest is left for the work on a chunk.
_SHARE = 1 / 4


def free_bytes(devices: list[Any]) -> int | None:
    """On devices that take equal shares. `None` if their memory is the host's, or is another's."""
    if any(device.process_index != jax.process_index() for device in devices):
        return None
    reports = [device.memory_stats() or {} for device in devices]
    if not all("bytes_limit" in report for report in reports):
        return None
    return len(devices) * min(report["bytes_limit"] - report["bytes_in_use"] for report in reports)


def slab_length(size: int, inputs: Tree, results: Tree, free: int) -> int:
    """The instances that fit at a time. Inputs that are on a device already take no more room."""
    on_host = lambda a: not isinstance(a, jax.Array) or next(iter(a.devices())).platform == "cpu"
    arrays = [*filter(on_host, jax.tree.leaves(inputs)), *jax.tree.leaves(results)]
    needed = sum(a.size * a.dtype.itemsize for a in arrays)
    slabs = 1 + int(needed / (_SHARE * max(free, 1)))
    return -(-size // slabs)


def map_slabs(
    fn: Callable[..., Tree], args: tuple[Tree, ...], axes: Axes, size: int, length: int
) -> Tree:
    """The results of a batched fn, on the CPU. The last slab overlaps, so fn compiles once."""

    def on_slab(first: int) -> Tree:
        start = min(first, size - length)
        cut = lambda array: array[start : start + length]
        slab = [arg if axis is None else jax.tree.map(cut, arg) for arg, axis in zip(args, axes)]
        results = jax.block_until_ready(
            jax.device_put(fn(*slab), jax.local_devices(backend="cpu")[0])
        )
        return jax.tree.map(lambda result: result[first - start :], results)

    parts = [on_slab(first) for first in range(0, size, length)]
    return jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *parts)
