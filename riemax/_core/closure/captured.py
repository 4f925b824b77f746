"""A snapshot of all that a Python function can read besides its arguments.

While the snapshot stays the same, so does the function's trace. Tracing again would take longer
than a small solve, and would compile anew any cost that holds a custom derivative rule.
"""

import functools
import itertools
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from riemax._core.closure.fingerprint import Identity
from riemax._core.pytree import Pytree

_SCALARS = (int, float, complex, str, bytes, type(None), np.generic, np.dtype)
_LIBRARIES = ("jax", "numpy", "math", "optax", "riemax")
_MOST_OBJECTS = 200  # Beyond this many, tracing again is cheaper than comparing them.


def snapshot(fn: Any) -> list[Any] | None:
    """Tokens to compare, or `None` if fn reads something whose changes cannot be seen."""
    tokens = list(itertools.islice(_tokens(fn), _MOST_OBJECTS))
    if len(tokens) == _MOST_OBJECTS or any(token is None for token in tokens):
        return None
    return tokens


def _tokens(fn: Any) -> Iterator[Any]:
    pending, seen = [fn], set()
    while pending:
        item = pending.pop()
        if isinstance(item, _SCALARS):
            yield type(item), item
            continue
        if id(item) in seen:
            continue
        seen.add(id(item))

        if isinstance(item, types.FunctionType):
            yield Identity(item.__code__)
            pending += _variables(item)
        elif isinstance(item, tuple | list | dict):
            yield type(item), len(item)
            pending += [*item, *item.values()] if isinstance(item, dict) else item
        elif isinstance(item, functools.partial):
            pending += [item.func, item.args, item.keywords]
        elif isinstance(item, Pytree | types.SimpleNamespace):
            pending += [type(item), vars(item)]
        else:
            yield Identity(item) if _is_fixed(item) else None


def _is_fixed(item: Any) -> bool:
    """Whether item is library code, a class, or a function whose trace `jax.jit` keeps anyway."""
    if isinstance(item, types.ModuleType):
        return item.__name__.partition(".")[0] in _LIBRARIES
    return isinstance(item, type | types.BuiltinFunctionType | jax.stages.Wrapped)


def _variables(fn: types.FunctionType) -> list[Any]:
    """The values of a function's enclosed variables, of its global ones, and of its defaults."""
    names: set[str] = set()
    codes = [fn.__code__]
    for code in codes:
        names.update(code.co_names)
        codes += [inner for inner in code.co_consts if isinstance(inner, types.CodeType)]
    empty = types.CellType()
    enclosed = [cell.cell_contents for cell in fn.__closure__ or () if cell != empty]
    global_values = [fn.__globals__[name] for name in sorted(names) if name in fn.__globals__]
    return [*enclosed, *global_values, fn.__defaults__, fn.__kwdefaults__]
