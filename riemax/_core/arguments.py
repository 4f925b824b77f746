"""Calling a user's function with `args`, which may hold tensors and data frames."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from riemax._core.arrays import as_array, is_foreign, is_instance, make_readable

T = TypeVar("T")
Arguments = tuple[Any, ...]

_NEEDS_NUMBERS = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
)
_FOREIGN_TYPES = ("scipy.sparse", "pandas.", "Tensor'")  # As JAX and Python name them in errors.


def with_arguments(name: str, call: Callable[[Arguments], T], args: Arguments) -> T:
    """`call(args)`, which traces the named function, with args in the first form that it takes.

    A function may use a tensor or a frame as what it is, so they go unchanged first. Next a frame
    goes as its columns, by label, and last as the array of its values.
    """
    args = _convert(args, lambda leaf: isinstance(leaf, np.ndarray | np.generic))
    with _explained(name):
        if not any(map(is_foreign, jax.tree.leaves(args))):
            return call(args)
        with contextlib.suppress(Exception):
            return call(args)

        labels: list[Any] = []
        if any(map(_is_frame, jax.tree.leaves(args))):
            others = _convert(args, lambda leaf: not _is_frame(leaf))
            by_label = lambda leaf: _Columns(leaf, labels) if _is_frame(leaf) else leaf
            try:
                return call(jax.tree.map(by_label, others))
            except Exception:
                if labels:  # In an array, the label 0 would mean a row.
                    raise
        return call(make_readable("args", args))


def _convert(args: Arguments, chosen: Callable[[Any], bool]) -> Arguments:
    if not any(is_foreign(leaf) and chosen(leaf) for leaf in jax.tree.leaves(args)):
        return args

    def convert(path: Any, leaf: Any) -> Any:
        return make_readable("args" + jax.tree_util.keystr(path), leaf) if chosen(leaf) else leaf

    return jax.tree.map_with_path(convert, args)


def _is_frame(value: Any) -> bool:
    return is_instance(value, "pandas", "DataFrame")


class _Columns:
    """A data frame whose columns come out as JAX arrays. It notes the labels asked for."""

    __iter__ = None  # Or `__getitem__` would serve for it.

    def __init__(self, frame: Any, labels: list[Any]) -> None:
        self._frame, self._labels = frame, labels
        self.shape, self.columns = frame.shape, frame.columns

    def __len__(self) -> int:
        return len(self._frame)

    def __getitem__(self, label: Any) -> Array:
        if isinstance(label, str) or (not isinstance(label, slice) and self._has(label)):
            self._labels.append(label)
            return as_array(self._frame[label], f"the column {label!r}")
        raise KeyError(label)

    def __getattr__(self, label: str) -> Array:
        if label not in self.columns:
            raise AttributeError(f"a data frame in args offers its columns, but not {label!r}")
        return self[label]

    def _has(self, label: Any) -> bool:
        return all(one in self.columns for one in (label if isinstance(label, list) else [label]))


@contextlib.contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except TypeError as error:
        names_foreign_type = any(kind in str(error) for kind in _FOREIGN_TYPES)
        if not (isinstance(error, _NEEDS_NUMBERS) or names_foreign_type):
            raise
        raise TypeError(
            f"JAX cannot trace the {name}: it uses NumPy, a SciPy matrix or plain Python "
            "(float, math, if) on x, and these need numbers where JAX has only placeholders. "
            "Write it with jax.numpy, wrap a SciPy matrix in rx.as_operator, "
            "pass a tensor or a data frame in args, or wrap a whole cost in rx.from_numpy"
        ) from error
