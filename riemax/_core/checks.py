"""Checks of what users pass in. Each error names the argument, what came and what was expected."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import jax
import numpy as np


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_inside_jit() -> bool:
    """Whether operations are being staged. Even a constant then becomes a tracer."""
    return is_traced(jax.device_put(np.int32(0)))


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if value not in tuple(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def check_range(
    name: str, value: Any, low: float = 0, high: float = math.inf, *, closed: bool = False
) -> None:
    """Check that a number, or each of a batch, lies between the bounds.

    `None` and traced values pass.
    """
    if value is None or is_traced(value):
        return
    number = np.asarray(value)
    if number.dtype.kind not in "iuf" and number.dtype != jax.dtypes.bfloat16:
        raise TypeError(f"{name} must be a real number, got {value!r}")
    if not np.all(
        (low <= number) & (number <= high) if closed else (low < number) & (number < high)
    ):
        interval = f"[{low:g}, {high:g}]" if closed else f"({low:g}, {high:g})"
        raise ValueError(f"{name} must lie in {interval}, got {value}")


def check_type(name: str, value: Any, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        hint = (
            "; call the class to make one"
            if isinstance(value, type) and issubclass(value, kind)
            else ""
        )
        raise TypeError(f"{name} must be {example}, got {value!r}{hint}")


def check_function(name: str, value: Any, example: str = "") -> None:
    if not callable(value):
        raise TypeError(
            f"{name} must be a function{example and ' ' + example}, got {type(value).__name__}"
        )
