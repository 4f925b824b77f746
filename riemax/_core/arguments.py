"""Calling a user's function with `args`, which may hold tensors and data frames."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from riemax._core.ambiguity import AmbiguousUse, Watched
from riemax._core.arrays import as_array, is_foreign, is_instance, make_readable
from riemax._core.digits import LostDigits, require_digits
from riemax._core.labels import align

T = TypeVar("T")
Arguments = tuple[Any, ...]

_NEEDS_NUMBERS = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
)
_FOREIGN_TYPES = ("scipy.sparse", "pandas.", "Tensor'")  # As JAX and Python name them in errors.
_COLUMNS_NOTE = (
    "riemax: the columns of a data frame in args are JAX arrays here, without pandas' methods "
    "such as .values or .iloc. Leave those out, or apply them before the solve."
)


def with_arguments(name: str, call: Callable[[Arguments], T], args: Arguments) -> T:
    """`call(args)`, which traces the named function, with args in the first form that it takes.

    A function may use a tensor or a frame as what it is, so they go unchanged first. Next a frame
    goes as its columns, by label, and last as the array of its values.
    """
    args = _convert(align(args), lambda leaf: isinstance(leaf, np.ndarray | np.generic))
    with explained(name):
        if not any(map(is_foreign, jax.tree.leaves(args))):
            return call(args)
        try:
            return call(args)
        except LostDigits:
            raise
        except Exception:
            pass

        labels: list[Any] = []
        if any(map(_is_frame, jax.tree.leaves(args))):
            others = _convert(args, lambda leaf: not _is_frame(leaf))
            watch = lambda a: _Columns(a, [], Watched.of) if _is_frame(a) else Watched.of(a)
            _refuse_ambiguity(call, watch, args)
            by_label = lambda leaf: _Columns(leaf, labels, _column) if _is_frame(leaf) else leaf
            try:
                return call(jax.tree.map(by_label, others))
            except Exception as error:
                if labels:  # In an array, the label 0 would mean a row.
                    error.add_note(_COLUMNS_NOTE)
                    raise
        _refuse_ambiguity(call, Watched.of, args)
        return call(make_readable("args", args))


def _refuse_ambiguity(call: Callable[..., Any], watch: Callable[[Any], Any], args: Any) -> None:
    try:
        call(jax.tree.map(watch, args))
    except AmbiguousUse:
        raise
    except Exception:  # The real call says what else is wrong.
        return


def _convert(args: Arguments, chosen: Callable[[Any], bool]) -> Arguments:
    if not any(is_foreign(leaf) and chosen(leaf) for leaf in jax.tree.leaves(args)):
        return args

    def convert(path: Any, leaf: Any) -> Any:
        return make_readable("args" + jax.tree_util.keystr(path), leaf) if chosen(leaf) else leaf

    return jax.tree.map_with_path(convert, args)


def _column(column: Any, name: str) -> Any:
    require_digits(name, make_readable(name, column))
    return as_array(column, name)


def _is_frame(value: Any) -> bool:
    return is_instance(value, "pandas", "DataFrame")


class _Columns:
    """A data frame whose columns come out as JAX arrays. It notes the labels asked for."""

    __iter__ = None  # Or `__getitem__` would serve for it.

    def __init__(self, frame: Any, labels: list[Any], convert: Callable[[Any, str], Any]) -> None:
        self._frame, self._labels, self._convert = frame, labels, convert
        self.shape, self.columns = frame.shape, frame.columns

    def __len__(self) -> int:
        return len(self._frame)

    def __getitem__(self, label: Any) -> Any:
        if isinstance(label, str) or (not isinstance(label, slice) and self._has(label)):
            self._labels.append(label)
            return self._convert(self._frame[label], f"the column {label!r}")
        raise KeyError(label)

    def __getattr__(self, label: str) -> Any:
        if label not in self.columns:
            raise AttributeError(f"a data frame in args offers its columns, but not {label!r}")
        return self[label]

    def _has(self, label: Any) -> bool:
        return all(one in self.columns for one in (label if isinstance(label, list) else [label]))


@contextlib.contextmanager
def explained(name: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        names_foreign_type = any(kind in str(error) for kind in _FOREIGN_TYPES)
        # NumPy wraps JAX's error in its own when it assigns to an entry.
        needs_numbers = any(isinstance(e, _NEEDS_NUMBERS) for e in (error, error.__cause__))
        if not (needs_numbers or (names_foreign_type and isinstance(error, TypeError))):
            raise
        raise TypeError(
            f"JAX cannot trace the {name}: it uses NumPy, a SciPy matrix or plain Python "
            "(float, math, if) on x, and these need numbers where JAX has only placeholders. "
            "Write it with jax.numpy, wrap a SciPy matrix in rx.as_operator, "
            "pass a tensor or a data frame in args, or wrap a whole cost in rx.from_numpy"
        ) from error
