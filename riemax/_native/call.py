"""The JAX primitive that runs a kernel on the CPU, and the kernel's twin everywhere else.

`jax.ffi.ffi_call` would not do. The choice must wait until the program is lowered, which is when
JAX knows the platform and whether it is exporting: an exported program has to run without riemax.

Under `vmap` every operand gains a leading axis, of length 1 if the instances share the operand.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemax._jax.chunks import Axes, map_chunks
from riemax._jax.compilation import precise
from riemax._jax.meshes.devices import count_devices
from riemax._jax.meshes.partition import partition_by_batch
from riemax._jax.primitives import (
    instantiate_zeros,
    is_unknown,
    lower_fun,
    moving,
    primitive,
)
from riemax._native.library import INSTRUCTION_SETS, kernels


@dataclasses.dataclass(frozen=True)
class Kernel:
    """A function of one instance, in two forms.

    Its derivatives are those of the twin.

    Attributes:
        target: The name of the C++ handler.
        twin: The same function in plain JAX.
        results: The shape and dtype of each result. The twin may return more, which are dropped.
        options: Pairs of a name and a value, for both forms.
        least_batch: The twin takes fewer instances than this.
        most_axes: For a kernel that runs on one device alone, the most axes of a batch. `None` for
            one that takes any batch on any mesh.
        chunk: For a twin that takes a whole batch itself, the most instances that one CPU should
            give it at a time. `None` for a twin of one instance.
    """

    target: str
    twin: Callable[..., Sequence[Array]]
    results: tuple[jax.ShapeDtypeStruct, ...]
    options: tuple[tuple[str, bool | float], ...] = ()
    least_batch: int = 0
    most_axes: int | None = None
    chunk: int | None = None

    def __call__(self, *operands: Array) -> list[Array]:
        return _bind(*operands, kernel=self, batch_rank=0)

    def __repr__(self) -> str:
        return self.target


def _bind(*operands: Array, **params: Any) -> list[Array]:
    return _call.bind(*operands, **params)


_compiled_call = jax.jit(_bind, static_argnames=("kernel", "batch_rank"))


def _evaluate(*operands: Array, **params: Any) -> list[Array]:
    with jax.disable_jit(False):
        return _compiled_call(*operands, **params)


def _result_types(*operands: Any, kernel: Kernel, batch_rank: int) -> list[Any]:
    """The results are spread over a mesh as JAX would spread a sum over the operands."""

    def stand_in(*operands: Array) -> list[Array]:
        total = functools.reduce(lax.add, [a.sum(range(batch_rank, a.ndim)) for a in operands])
        return [_append_axes(total, result.shape).astype(result.dtype) for result in kernel.results]

    return jax.make_jaxpr(stand_in)(*operands).out_avals


def _append_axes(a: Array, shape: tuple[int, ...]) -> Array:
    return lax.broadcast_in_dim(a, (*a.shape, *shape), range(a.ndim))


def _add_batch_axis(
    operands: Sequence[Array], axes: Sequence[Any], *, kernel: Kernel, batch_rank: int
) -> Any:
    operands = [
        a[None] if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in zip(operands, axes)
    ]
    return _bind(*operands, kernel=kernel, batch_rank=batch_rank + 1), [0] * len(kernel.results)


def _map_twin(*operands: Array, kernel: Kernel, batch_rank: int) -> Sequence[Array]:
    if batch_rank == 0 or kernel.chunk is not None:
        return precise(kernel.twin)(*operands, **dict(kernel.options))[: len(kernel.results)]
    operands, axes, _ = _first_axis(operands)
    inner = functools.partial(_map_twin, kernel=kernel, batch_rank=batch_rank - 1)
    return jax.vmap(inner, axes)(*operands)


def _map_in_chunks(*operands: Array, kernel: Kernel, batch_rank: int) -> Sequence[Array]:
    assert kernel.chunk is not None
    inner = functools.partial(_bind, kernel=kernel, batch_rank=batch_rank - 1)
    return map_chunks(inner, *_first_axis(operands), kernel.chunk)


def _first_axis(operands: Sequence[Array]) -> tuple[tuple[Array, ...], Axes, int]:
    """The operands and their axes as `vmap` takes them, and the length."""
    (length,) = lax.broadcast_shapes(*(a.shape[:1] for a in operands))
    axes = tuple(0 if a.shape[0] == length else None for a in operands)
    return tuple(a if axis == 0 else a[0] for a, axis in zip(operands, axes)), axes, length


_lower_twin = lower_fun(_map_twin, multiple_results=True)
_lower_in_chunks = lower_fun(_map_in_chunks, multiple_results=True)


def _lower_for_cpu(ctx: Any, *operands: Any, kernel: Kernel, batch_rank: int) -> Any:
    module = ctx.module_context
    instruction_set = None if module.lowering_parameters.for_export else kernels().instruction_set
    if instruction_set is None or not _applies(ctx, kernel, batch_rank):
        lower = _lower_in_chunks if _needs_chunks(ctx, kernel, batch_rank) else _lower_twin
        return lower(ctx, *operands, kernel=kernel, batch_rank=batch_rank)

    ctx, arguments, attributes = partition_by_batch(ctx, operands, batch_rank)
    lower = jax.ffi.ffi_lowering(kernel.target, extra_attributes=attributes)
    chosen = np.int32(INSTRUCTION_SETS.index(instruction_set))
    return lower(ctx, *arguments, **dict(kernel.options), instruction_set=chosen)


def _needs_chunks(ctx: Any, kernel: Kernel, batch_rank: int) -> bool:
    """A loop would gather a sharded batch, and an exported one may have any length."""
    module = ctx.module_context
    if kernel.chunk is None or batch_rank == 0 or module.lowering_parameters.for_export:
        return False
    return count_devices(module.axis_context) == 1 and ctx.avals_out[0].shape[0] > kernel.chunk


def _applies(ctx: Any, kernel: Kernel, batch_rank: int) -> bool:
    if kernel.most_axes is not None:
        on_one_device = count_devices(ctx.module_context.axis_context) == 1
        if not on_one_device or batch_rank > kernel.most_axes:
            return False
    return math.prod(ctx.avals_out[0].shape[:batch_rank]) >= kernel.least_batch


def _twin_of(chosen: dict[int, Array], operands: Any, **params: Any) -> list[Array]:
    """The twin, as a function of the operands at some places."""
    return list(_map_twin(*(chosen.get(i, a) for i, a in enumerate(operands)), **params))


def _jvp(operands: Any, tangents: Any, **params: Any) -> Any:
    changes = moving(tangents)
    twin = functools.partial(_twin_of, operands=operands, **params)
    return jax.jvp(twin, ({i: operands[i] for i in changes},), (changes,))


def _transpose(cotangents: Any, *operands: Any, **params: Any) -> list[Any]:
    linear = {i: a.aval for i, a in enumerate(operands) if is_unknown(a)}
    twin = functools.partial(_twin_of, operands=operands, **params)
    (found,) = jax.linear_transpose(twin, linear)(list(map(instantiate_zeros, cotangents)))
    return [found.get(i) for i in range(len(operands))]


_call = primitive(
    "kernel",
    _evaluate,
    _result_types,
    multiple_results=True,
    lower=_lower_twin,
    lower_for_cpu=_lower_for_cpu,
    jvp=_jvp,
    transpose=_transpose,
    batch=_add_batch_axis,
)
