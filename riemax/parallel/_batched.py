"""A map over a large batch: `shard_map` across devices, a loop of chunks, `vmap` in each."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec, get_abstract_mesh

from riemax._core import tree
from riemax._core.ambiguity import differ_from_positions
from riemax._core.arrays import is_instance, make_readable
from riemax._core.checks import check_count, is_inside_jit, is_traced
from riemax._core.labels import align
from riemax._core.tree import Tree
from riemax._jax.chunks import Axes, map_chunks
from riemax._jax.meshes.explicit import explicit_mesh
from riemax._linalg.as_operator import as_operator, is_scipy_matrix
from riemax.parallel._in_context import map_on_mesh
from riemax.parallel._mesh import AXIS, batch_mesh
from riemax.parallel._progress import Tally
from riemax.parallel._slabs import free_bytes, map_slabs, slab_length
from riemax.parallel._threads import ThreadedMap

_SPLIT, _WHOLE = PartitionSpec(AXIS), PartitionSpec()

# Enough instances to fill vector units, few enough that small problems stay in cache.
DEFAULT_CHUNK_SIZE = 1024


def batched(
    fn: Callable[..., Tree],
    *,
    chunk_size: int = DEFAULT_CHUNK_SIZE,
    devices: Sequence[Any] | None = None,
    in_axes: int | Sequence[int | None] = 0,
    progress: bool = False,
) -> Callable[..., Tree]:
    """Like `jax.jit(jax.vmap(fn))`, with bounded memory and on many devices.

    Each device takes an equal share of the batch and works through it chunk by chunk, without
    waiting for the others. A single CPU device shares the batch among its cores. A batch that is
    too large for a GPU's memory stays on the host, and its results come back on the CPU.

    Args:
        fn: A JAX function of one instance. Its arguments and results are pytrees of arrays.
        chunk_size: The most instances that a device works on at a time.
        devices: By default `jax.devices()`, which after `jax.distributed.initialize` spans all
            processes. If there is a CPU device for every core, one is left out, since jaxlib's
            factorisations need a free thread. Under `jax.set_mesh`, the devices are the mesh's.
        in_axes: For each argument, 0 if its leading axis is the batch, or `None` if all instances
            share it.
        progress: Whether to show a progress bar. Needs tqdm.

    Returns:
        A compiled function of batches of any size. Keep it: a new one compiles anew.

    Examples:
        >>> import jax, jax.numpy as jnp, riemax as rx
        >>> solve = rx.batched(rx.btrs, chunk_size=256, in_axes=(None, 0))
        >>> print(solve(jnp.eye(3), jax.random.normal(jax.random.key(0), (1000, 3))))
        Solution(batch of 1000: 1000 CONVERGED)
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function, got {type(fn).__name__}")
    check_count("chunk_size", chunk_size)
    if in_axes != 0 and not (
        isinstance(in_axes, tuple | list) and all(axis in (0, None) for axis in in_axes)
    ):
        raise ValueError(
            f"in_axes must be 0, or a tuple with 0 or None for each argument, got {in_axes!r}"
        )
    mesh, tally = batch_mesh(devices), Tally() if progress else None
    on_one_cpu = mesh.size == 1 and mesh.devices[0].platform == "cpu"
    threaded = ThreadedMap(fn, chunk_size, mesh.devices[0]) if on_one_cpu else None

    @functools.partial(jax.jit, static_argnames=("size", "axes"))
    def run(args: tuple[Tree, ...], size: int, axes: Axes) -> Tree:
        def report(first: Array, stop: Array) -> None:
            if tally is not None:
                offset = lax.axis_index(AXIS) * _share(size, mesh)
                count = jnp.minimum(offset + stop, size) - jnp.minimum(offset + first, size)
                jax.debug.callback(functools.partial(tally.add, _local_count(size, mesh)), count)

        on_device = lambda *args: map_chunks(fn, args, axes, _share(size, mesh), chunk_size, report)
        specs = tuple(_WHOLE if axis is None else _SPLIT for axis in axes)
        # The check would refuse any loop whose carry starts from a constant.
        results = jax.shard_map(
            on_device, mesh=mesh, in_specs=specs, out_specs=_SPLIT, check_vma=False
        )(*args)
        return jax.tree.map(lambda result: result[:size], results)

    @functools.partial(jax.jit, static_argnames=("size", "axes", "context"))
    def run_in_context(args: tuple[Tree, ...], size: int, axes: Axes, context: Any) -> Tree:
        def report(count: Array) -> None:
            if tally is not None:
                jax.debug.callback(functools.partial(tally.add, size), count)

        return map_on_mesh(fn, args, axes, size, chunk_size, context, report)

    at_once = jax.jit(lambda args, axes: jax.vmap(fn, axes)(*args), static_argnums=1)

    def mapped(*args: Tree) -> Tree:
        args = make_readable("args", align(jax.tree.map(_readable_matrix, args)))
        axes = tuple(in_axes) if isinstance(in_axes, tuple | list) else (0,) * len(args)
        size = _batch_size(args, axes)
        if size == 0:
            return tree.zeros_like(at_once.eval_shape(args, axes))
        if (context := _mesh_in_force(args)) is not None:
            return run_in_context(args, size, axes, context)
        if threaded and (call := threaded.prepare(args, axes, size)):
            if tally is None:
                return call(lambda count: None)
            tally.start(size)
            return call(functools.partial(tally.add, size))

        free = None if is_traced(args) or is_inside_jit() else free_bytes(list(mesh.devices))
        if free is not None:
            length = slab_length(size, _mapped(args, axes), at_once.eval_shape(args, axes), free)
            if length < size:
                return map_slabs(
                    lambda *slab: on_devices(slab, axes, length), args, axes, size, length
                )
        return on_devices(args, axes, size)

    def on_devices(args: tuple[Tree, ...], axes: Axes, size: int) -> Tree:
        placed = tuple(
            jax.tree.map(functools.partial(_place, mesh, axis), arg)
            for arg, axis in zip(args, axes)
        )
        if tally is None or is_traced(placed):
            return run(placed, size, axes)
        tally.start(_local_count(size, mesh))
        results = jax.block_until_ready(run(placed, size, axes))
        jax.effects_barrier()
        return results

    return mapped


def _readable_matrix(leaf: Any) -> Any:
    if is_instance(leaf, "pandas", "DataFrame") and differ_from_positions(leaf.columns):
        raise TypeError(
            "a data frame goes to fn as an array, where its integer labels would be read as "
            "positions; pass a dict of its columns, or rx.as_array(frame)"
        )
    return as_operator(leaf) if is_scipy_matrix(leaf) else leaf


def _mesh_in_force(args: tuple[Tree, ...]) -> Any:
    """That of `jax.set_mesh` or `shard_map`, or of traced arrays, which cannot move to another."""
    if not get_abstract_mesh().empty:
        return get_abstract_mesh()
    return explicit_mesh(args) if is_traced(args) else None


def _share(size: int, mesh: Mesh) -> int:
    return -(-size // mesh.size)


def _local_count(size: int, mesh: Mesh) -> int:
    """How many instances fall to this process."""
    share = _share(size, mesh)
    local = [
        index
        for index, device in enumerate(mesh.devices)
        if device.process_index == jax.process_index()
    ]
    return sum(len(range(size)[index * share : (index + 1) * share]) for index in local)


def _mapped(args: tuple[Tree, ...], axes: Axes) -> tuple[Tree, ...]:
    return tuple(None if axis is None else arg for arg, axis in zip(args, axes))


def _batch_size(args: tuple[Tree, ...], axes: Axes) -> int:
    if len(axes) != len(args):
        raise ValueError(
            f"in_axes must have one entry for each of the {len(args)} arguments, got {axes}"
        )
    shapes = {
        f"args{jax.tree_util.keystr(path)}": np.shape(a)
        for path, a in jax.tree.leaves_with_path(_mapped(args, axes))
    }
    sizes = {shape[:1] for shape in shapes.values()}
    if len(sizes) != 1 or () in sizes:
        raise ValueError(
            f"the mapped arguments must be arrays with one leading size, got shapes {shapes}"
        )
    return sizes.pop()[0]


def _place(mesh: Mesh, axis: int | None, array: Any) -> Array:
    """Send each device its share alone. Copies of the last instance make the batch divide."""
    if axis is not None and (missing := -len(array) % mesh.size):
        if explicit_mesh(array) is not None:  # JAX cannot slice along an explicit axis.
            array = jax.device_put(array, NamedSharding(mesh, _WHOLE))
        concatenate: Any = np.concatenate if isinstance(array, np.ndarray) else jnp.concatenate
        array = concatenate([array, *[array[-1:]] * missing])
    sharding = NamedSharding(mesh, _WHOLE if axis is None else _SPLIT)
    if isinstance(array, np.ndarray) and not sharding.is_fully_addressable:
        # `device_put` would gather every process's copy to compare them, and finds NaN unequal to
        # itself.
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)
    return jax.device_put(array, sharding)
