"""Uses of a frame, a series or a tensor that would mean something else for an array."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from riemax._core.arrays import as_array, is_instance

_BY_COLUMN = ("sum", "mean", "min", "max", "prod", "std", "var", "cumsum", "cumprod", "all", "any")
_ARITHMETIC = ("add", "sub", "mul", "truediv", "pow", "matmul", "lt", "le", "gt", "ge")


class AmbiguousUse(TypeError):
    def __init__(self, use: str, theirs: str, cure: str) -> None:
        super().__init__(
            f"{use} is ambiguous for this argument. JAX needs it as an array, but in its own "
            f"library {theirs}. {cure}, or convert the argument with rx.as_array"
        )


def differ_from_positions(labels: Any) -> bool:
    """Whether pandas' labels are integers other than 0, 1, 2 and so on."""
    return labels.dtype.kind in "iu" and not np.array_equal(labels, range(len(labels)))


@jax.tree_util.register_pytree_node_class
class Watched:
    """An array for a trial trace. It raises where its meaning would differ from the original's."""

    __array_ufunc__ = None

    def __init__(self, array: Any, is_frame: bool, has_labels: bool) -> None:
        self._array, self._is_frame, self._has_labels = array, is_frame, has_labels

    @classmethod
    def of(cls, value: Any, name: str = "the array") -> Any:
        """What is no frame, series or tensor stays as it is."""
        is_series, is_frame = (is_instance(value, "pandas", c) for c in ("Series", "DataFrame"))
        if not (is_series or is_frame or is_instance(value, "torch", "Tensor")):
            return value
        labels = value.columns if is_frame else value.index if is_series else np.arange(0)
        return cls(as_array(value, name), is_frame, differ_from_positions(labels))

    def tree_flatten(self) -> tuple[Any, Any]:
        return (self._array,), (self._is_frame, self._has_labels)

    @classmethod
    def tree_unflatten(cls, flags: Any, leaves: Any) -> "Watched":
        return cls(leaves[0], *flags)

    def __jax_array__(self) -> Any:
        return self._array

    def __len__(self) -> int:
        return len(self._array)

    def __neg__(self) -> Any:
        return Watched(-self._array, self._is_frame, False)

    def __getitem__(self, index: Any) -> Any:
        if self._has_labels and not isinstance(index, slice | tuple):
            raise AmbiguousUse(
                f"[{index}]", "that is a label, not a position", "Select it beforehand"
            )
        return Watched(self._array[index], self._is_frame and isinstance(index, slice), False)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name == "T":
            return Watched(self._array.T, self._is_frame, False)
        return (
            functools.partial(self._reduce, name)
            if name in _BY_COLUMN
            else getattr(self._array, name)
        )

    def _reduce(self, name: str, *args: Any, **options: Any) -> Any:
        if self._is_frame and not args and "axis" not in options:
            raise AmbiguousUse(f".{name}()", "that works column by column", "Give it axis=")
        if name in ("std", "var") and not options.keys() & {"ddof", "correction"}:
            raise AmbiguousUse(f".{name}()", "that divides by n - 1", "Give it ddof=")
        return Watched(getattr(self._array, name)(*args, **options), False, False)


def _arithmetic(operation: Callable[[Any, Any], Any], reflected: bool) -> Callable[..., Any]:
    def method(self: Watched, other: Any) -> Any:
        operands = self._array, other._array if isinstance(other, Watched) else other
        result = operation(*(operands[::-1] if reflected else operands))
        if isinstance(other, jax.Array):  # What JAX computes has JAX's methods.
            return result
        return Watched(result, self._is_frame and result.ndim == 2, False)

    return method


for _name in _ARITHMETIC:
    setattr(Watched, f"__{_name}__", _arithmetic(getattr(operator, _name), reflected=False))
    setattr(Watched, f"__r{_name}__", _arithmetic(getattr(operator, _name), reflected=True))
