"""`batched` on a mesh that the caller has set: a loop of chunks, each split over the mesh.

`shard_map` would spare the devices from waiting for each other, but it refuses a function that
closes over an array with explicit axes. Under `jax.set_mesh` every new array has them.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec, auto_axes, use_abstract_mesh

from riemax._core.tree import Tree


def map_on_mesh(
    fn: Callable[..., Tree],
    args: tuple[Tree, ...],
    axes: tuple[int | None, ...],
    size: int,
    most: int,
    mesh: Any,
    report: Callable[[Array], None],
) -> Tree:
    """`vmap(fn)`, with at most `most` instances on a device. `report` is told of those done."""
    names = (*mesh.explicit_axes, *mesh.auto_axes)
    devices = math.prod(mesh.shape[name] for name in names)
    count = -(-size // (devices * most))
    width = devices * -(-size // (devices * count))

    def cut(array: Array) -> Array:
        """Copies of the last instance fill the last chunk."""
        padded = jnp.concatenate([array, jnp.repeat(array[-1:], count * width - size, axis=0)])
        chunks = padded.reshape(count, width, *array.shape[1:])
        return lax.with_sharding_constraint(chunks, PartitionSpec(None, names)) if names else chunks

    def join(chunks: Array) -> Array:
        return chunks.reshape(count * width, *chunks.shape[2:])[:size]

    def rearrange(function: Callable[[Array], Array], arrays: Tree, spec: PartitionSpec) -> Tree:
        if mesh.explicit_axes:
            function = auto_axes(function, axes=mesh.explicit_axes, out_sharding=spec)
        return jax.tree.map(function, arrays)

    def solve(chunk: tuple[Array, list[Tree]]) -> Tree:
        first, parts = chunk
        instances = (arg if axis is None else part for arg, axis, part in zip(args, axes, parts))
        results = jax.vmap(fn, axes)(*instances)
        report(jnp.clip(size - first, 0, width))
        return results

    explicit = mesh.explicit_axes or None
    with use_abstract_mesh(mesh):
        mapped = [None if axis is None else arg for arg, axis in zip(args, axes)]
        chunks = rearrange(cut, mapped, PartitionSpec(None, explicit))
        results = lax.map(solve, (width * jnp.arange(count), chunks))
        return rearrange(join, results, PartitionSpec(None if size % devices else explicit))
