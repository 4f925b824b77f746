"""Results that are dear to compute, kept by the values of the arrays that they came from.

So a callback stays a pure function of its arrays, and yet need not factor a matrix again.
"""

import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

T = TypeVar("T")

_MOST_ENTRIES = 64
_SAMPLE = 64  # Entries of each array that pick the result. All the others confirm it.


class _Entry(NamedTuple):
    arrays: list[np.ndarray]
    result: Any
    nbytes: int


class Recent:
    """The last result, and those before it that fit in so many bytes."""

    def __init__(self, nbytes: int) -> None:
        self._nbytes = nbytes
        self._entries: dict[Hashable, _Entry] = {}  # The last one used comes last.
        self._lock = threading.RLock()  # Each device calls back from its own thread.

    def get(self, label: Hashable, arrays: Sequence[Any], compute: Callable[[], T]) -> T:
        """`compute()`, which depends on the label and the arrays alone."""
        arrays = [np.asarray(array) for array in arrays]
        key = label, *map(_sample, arrays)
        with self._lock:
            entry = self._entries.pop(key, None)
            if entry is None or not all(map(np.array_equal, entry.arrays, arrays)):
                del entry
                self._make_room()
                result = compute()
                nbytes = sum(getattr(item, "nbytes", 0) for item in (result, *arrays))
                entry = _Entry([array.copy() for array in arrays], result, nbytes)
            self._entries[key] = entry
            return entry.result

    def _make_room(self) -> None:
        entries = self._entries
        while (
            len(entries) >= _MOST_ENTRIES or sum(e.nbytes for e in entries.values()) > self._nbytes
        ):
            del entries[next(iter(entries))]


def _sample(array: np.ndarray) -> Hashable:
    stride = array.size // _SAMPLE + 1
    return array.shape, array.dtype, array.flat[::stride].tobytes()
