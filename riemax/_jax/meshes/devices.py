"""The devices of a program that is being lowered."""

import math
from typing import Any


def count_devices(axis_context: Any) -> int:
    """Those of the whole program, or in `shard_map` those along the axes left to XLA."""
    if not hasattr(axis_context, "manual_axes"):
        return getattr(axis_context, "num_devices", 1)
    return math.prod(
        size
        for name, size in axis_context.mesh.shape.items()
        if name not in axis_context.manual_axes
    )
