"""Lets XLA run a kernel on each device's part of a sharded batch.

Left alone, it would gather the whole batch.

XLA's partitioner for batched calls cuts every operand as the first one is cut, whatever its length.
So a first operand with the shape of the batch is added as a guide, and a shared operand is repeated
often enough to reach each device. The guide is computed from the other operands, to inherit their
sharding. It has one more axis than the batch, since older versions of XLA ignore it otherwise.

`jax.experimental.custom_partitioning` cannot serve here: it does not work inside another
primitive's lowering.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

from jax.core import ShapedArray
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo

from riemax._jax.meshes.devices import count_devices


def partition_by_batch(
    ctx: Any, operands: Sequence[Any], batch_rank: int
) -> tuple[Any, Sequence[Any], dict[str, Any]]:
    """The lowering context, operands and attributes for the custom call."""
    batch = ctx.avals_out[0].shape[:batch_rank]
    devices = count_devices(ctx.module_context.axis_context)
    if devices == 1 or math.prod(batch) <= 1:
        return ctx, operands, {}

    guide = functools.reduce(
        stablehlo.add, [_broadcast(_first_entries(a, batch_rank), (*batch, 1)) for a in operands]
    )
    operands = [guide, *(_broadcast(a, _stretched(a.type.shape, batch, devices)) for a in operands)]
    dtypes = [aval.dtype for aval in (ctx.avals_in[0], *ctx.avals_in)]
    avals = [ShapedArray(tuple(a.type.shape), dtype) for a, dtype in zip(operands, dtypes)]
    attributes = {
        "mhlo.frontend_attributes": ir.DictAttr.get(
            {"num_batch_dims": ir.StringAttr.get(str(batch_rank))}
        ),
        "sdy.sharding_rule": _sharding_rule(batch, avals, ctx.avals_out),
    }
    return ctx.replace(avals_in=avals), operands, attributes


def _first_entries(value: Any, batch_rank: int) -> Any:
    shape, rank = value.type.shape[:batch_rank], value.type.rank
    corner = stablehlo.slice(value, [0] * rank, shape + [1] * (rank - batch_rank), [1] * rank)
    return stablehlo.reshape(ir.RankedTensorType.get(shape, value.type.element_type), corner)


def _stretched(shape: Sequence[int], batch: tuple[int, ...], devices: int) -> list[int]:
    lengths = [
        whole if length == whole else min(whole, devices) for length, whole in zip(shape, batch)
    ]
    return [*lengths, *shape[len(batch) :]]


def _broadcast(value: Any, shape: Sequence[int]) -> Any:
    result = ir.RankedTensorType.get(shape, value.type.element_type)
    return stablehlo.broadcast_in_dim(result, value, list(range(value.type.rank)))


def _sharding_rule(batch: tuple[int, ...], operands: Sequence[Any], results: Sequence[Any]) -> Any:
    """Tells Shardy that the batch axes share a factor, and every other axis has its own."""
    sizes = list(batch)

    def factors(aval: Any) -> str:
        names = []
        for axis, length in enumerate(aval.shape):
            if axis < len(batch) and length == batch[axis]:
                names.append(_factor_name(axis))
            else:
                names.append(_factor_name(len(sizes)))
                sizes.append(length)
        return f"[{', '.join(names)}]"

    inputs, outputs = (", ".join(map(factors, avals)) for avals in (operands, results))
    lengths = ", ".join(f"{_factor_name(factor)}={size}" for factor, size in enumerate(sizes))
    return ir.Attribute.parse(
        f"#sdy.op_sharding_rule<({inputs})->({outputs}) {{{lengths}}}, custom>"
    )


def _factor_name(factor: int) -> str:
    """Shardy counts from i to z, and on with z_1."""
    letters = "ijklmnopqrstuvwxyz"
    return letters[factor] if factor < len(letters) else f"z_{factor - len(letters) + 1}"
