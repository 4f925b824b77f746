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
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from riemax._core.compilation import precise
from riemax._core.meshes.devices import count_devices
from riemax._native.library import INSTRUCTION_SETS, kernels
from riemax._native.partition import partition_by_batch


@dataclasses.dataclass(frozen=True)
class Kernel:
    """A function of one instance, in two forms.

    It has no derivative: stop the gradients of its operands.

    Attributes:
        target: The name of the C++ handler.
        twin: The same function in plain JAX.
        results: The shape and dtype of each result. The twin may return more, which are dropped.
        options: Pairs of a name and a value, for both forms.
        least_batch: The twin takes fewer instances than this. `None` for a kernel that takes one
            instance alone, on one device.
    """

    target: str
    twin: Callable[..., Sequence[Array]]
    results: tuple[jax.ShapeDtypeStruct, ...]
    options: tuple[tuple[str, bool | float], ...] = ()
    least_batch: int | None = 0

    def __call__(self, *operands: Array) -> list[Array]:
        return _bind(*operands, kernel=self, batch_rank=0)

    def __repr__(self) -> str:
        return self.target


_call = Primitive("riemax_kernel")
_call.multiple_results = True
_bind = _call.bind
_compiled_call = jax.jit(
    lambda *operands, **params: _bind(*operands, **params), static_argnames=("kernel", "batch_rank")
)


@_call.def_impl
def _evaluate(*operands: Array, **params: Any) -> list[Array]:
    with jax.disable_jit(False):
        return _compiled_call(*operands, **params)


@_call.def_abstract_eval
def _result_types(*operands: Any, kernel: Kernel, batch_rank: int) -> list[Any]:
    """The results are spread over a mesh as JAX would spread a sum over the operands."""

    def stand_in(*operands: Array) -> list[Array]:
        total = functools.reduce(lax.add, [a.sum(range(batch_rank, a.ndim)) for a in operands])
        return [_append_axes(total, result.shape).astype(result.dtype) for result in kernel.results]

    return jax.make_jaxpr(stand_in)(*operands).out_avals


def _append_axes(a: Array, shape: tuple[int, ...]) -> Array:
    return lax.broadcast_in_dim(a, (*a.shape, *shape), range(a.ndim))


def _add_batch_axis(
    _: Any, operands: Sequence[Array], axes: Sequence[Any], *, kernel: Kernel, batch_rank: int
) -> Any:
    if all(axis is None for axis in axes):
        return _bind(*operands, kernel=kernel, batch_rank=batch_rank), [None] * len(kernel.results)
    operands = [
        a[None] if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in zip(operands, axes)
    ]
    return _bind(*operands, kernel=kernel, batch_rank=batch_rank + 1), [0] * len(kernel.results)


def _map_twin(*operands: Array, kernel: Kernel, batch_rank: int) -> Sequence[Array]:
    if batch_rank == 0:
        return precise(kernel.twin)(*operands, **dict(kernel.options))[: len(kernel.results)]
    (length,) = lax.broadcast_shapes(*(a.shape[:1] for a in operands))
    axes = [0 if a.shape[0] == length else None for a in operands]
    operands = tuple(a if axis == 0 else a[0] for a, axis in zip(operands, axes))
    return jax.vmap(functools.partial(_map_twin, kernel=kernel, batch_rank=batch_rank - 1), axes)(
        *operands
    )


_lower_twin = mlir.lower_fun(_map_twin, multiple_results=True)


def _lower_for_cpu(ctx: Any, *operands: Any, kernel: Kernel, batch_rank: int) -> Any:
    module = ctx.module_context
    instruction_set = None if module.lowering_parameters.for_export else kernels().instruction_set
    if kernel.least_batch is None:
        applies = batch_rank == 0 and count_devices(module.axis_context) == 1
    else:
        applies = math.prod(ctx.avals_out[0].shape[:batch_rank]) >= kernel.least_batch
    if instruction_set is None or not applies:
        return _lower_twin(ctx, *operands, kernel=kernel, batch_rank=batch_rank)

    ctx, arguments, attributes = partition_by_batch(ctx, operands, batch_rank)
    lower = jax.ffi.ffi_lowering(kernel.target, extra_attributes=attributes)
    options = dict(
        kernel.options, instruction_set=np.int32(INSTRUCTION_SETS.index(instruction_set))
    )
    return lower(ctx, *arguments, **options)


batching.fancy_primitive_batchers[_call] = _add_batch_axis
mlir.register_lowering(_call, _lower_twin)
mlir.register_lowering(_call, _lower_for_cpu, platform="cpu")
