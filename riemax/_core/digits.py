"""Whether data survive their conversion to JAX's default types, which have 32 bits."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

_CURE = "or call jax.config.update('jax_enable_x64', True) first"
_MOST_LOSS = 0.01  # Of the range of a column.
_FEWEST_SAMPLES = 8  # Along the shorter side of a table. Fewer may be close by chance.
_NOISE = 1e-12  # A smaller range, beside the values, is the rounding of float64 itself.


class LostDigits(ValueError):
    """Another way to pass the same data would not help."""


def is_narrowed(array: Any) -> bool:
    is_on_host = isinstance(array, np.ndarray | np.generic) and array.dtype.kind in "iuf"
    return (
        is_on_host and array.size > 0 and jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype
    )


def require_fitting_integers(name: str, array: Any) -> None:
    """JAX would wrap them around."""
    if is_narrowed(array) and array.dtype.kind in "iu":
        kind = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype))
        if array.min() < kind.min or array.max() > kind.max:
            raise LostDigits(
                f"{name} holds integers that do not fit in 32 bits; convert it to floats, {_CURE}"
            )


def _series(array: Any) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Columns along which data may vary, their sizes and ranges. A table may lie either way."""
    table = np.asarray(array).reshape(-1, array.shape[-1] if array.ndim > 1 else 1)
    for columns in (table, table.T):
        if len(columns) >= min(max(table.shape), _FEWEST_SAMPLES):
            low, high = (extreme.reduce(columns).astype(float) for extreme in (np.fmin, np.fmax))
            yield columns, np.maximum(abs(low), abs(high)), high - low


def _is_level(size: np.ndarray, spread: np.ndarray) -> np.ndarray:
    return _MOST_LOSS * spread < np.finfo("float32").eps * size


@np.errstate(all="ignore")
def require_variation(name: str, array: Any) -> None:
    """Raise if float32 would round away how a vector, or a column or a row of a table, varies."""
    if not is_narrowed(array) or not array.ndim:
        return
    for columns, size, spread in _series(array):
        # Weights, cosines and the like may be 1 but for noise.
        at_risk = (spread > _NOISE * size) & (abs(size - 1) > _MOST_LOSS) & _is_level(size, spread)
        doubtful = columns[:, at_risk]
        if np.any(abs(doubtful.astype("float32") - doubtful) > _MOST_LOSS * spread[at_risk]):
            raise LostDigits(
                f"{name} varies too little beside its size for float32, which would round the "
                f"variation away; subtract its mean, {_CURE}"
            )


def require_digits(name: str, array: Any) -> None:
    require_fitting_integers(name, array)
    require_variation(name, array)


def may_have_lost_digits(array: Any) -> bool:
    """Whether an array that has been narrowed could come from one that `require_digits` refuses."""
    if isinstance(array, jax.Array) or np.size(array) < 2 or array.dtype.itemsize != 4:
        return False
    with np.errstate(all="ignore"):
        return array.dtype.kind != "f" or any(
            _is_level(*found).any() for _, *found in _series(array)
        )
