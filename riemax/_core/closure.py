"""A user's function as a pytree: the arrays it reads are leaves, and what it computes is static.

`jax.jit` knows a function by its identity, so a fresh lambda compiles again, and it bakes closed-over arrays into the
program. A `Closure` is known by its traced program instead, and its arrays can be traced, batched and differentiated.
"""

import functools
import types
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

from riemax._core.pytree import Pytree, static
from riemax._core.tree import Tree


class _Program:
    """A jaxpr that equals any other doing the same computation."""

    def __init__(self, closed: Any, out_shape: Tree) -> None:
        jaxpr = closed.jaxpr
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        info = jaxpr.debug_info._replace(arg_names=None)
        opened = core.Jaxpr([], inputs, jaxpr.outvars, jaxpr.eqns, jaxpr.effects, info)
        self.run = core.jaxpr_as_fun(core.ClosedJaxpr(opened, []))
        self.out_shape = out_shape
        self.out_structure = jax.tree.structure(out_shape)
        self._key = (_describe(opened), self.out_structure)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Program) and self._key == other._key)


class _Same:
    """Compares by identity, and keeps its object alive so that the identity stays taken."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value


def _describe(item: Any) -> Any:
    """A hashable value that is equal for two jaxprs, or parameters of primitives, only if they mean the same."""
    if isinstance(item, core.Jaxpr | core.ClosedJaxpr):
        jaxpr = getattr(item, "jaxpr", item)
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        number = {v: i for i, v in enumerate([*inputs, *(v for eqn in jaxpr.eqns for v in eqn.outvars)])}
        name = lambda v: (v.aval, np.asarray(v.val).tobytes()) if isinstance(v, core.Literal) else number[v]
        steps = tuple((e.primitive, tuple(map(name, e.invars)), _describe(tuple(e.params.items()))) for e in jaxpr.eqns)
        consts = tuple(map(_Same, getattr(item, "consts", ())))
        return tuple(v.aval for v in inputs), steps, tuple(map(name, jaxpr.outvars)), consts
    if isinstance(item, tuple | list):
        return tuple(map(_describe, item))
    try:
        hash(item)
    except TypeError:
        return _Same(item)
    return item


class Closure(Pytree):
    """`x -> fn(x, *args)`, traced for one shape of x."""

    arrays: list[Any]
    program: _Program = static()

    @property
    def out_shape(self) -> Tree:
        return self.program.out_shape

    def __call__(self, x: Tree) -> Tree:
        return jax.tree.unflatten(self.program.out_structure, self.program.run(*self.arrays, *jax.tree.leaves(x)))


_SCALARS = (int, float, complex, str, bytes, type(None), np.generic, np.dtype)
_MOST_CAPTURED = 200  # Beyond this many objects, tracing again is cheaper than comparing them.
_last_trace: "weakref.WeakKeyDictionary[Any, tuple[Any, _Program]]" = weakref.WeakKeyDictionary()


def _captured(fn: Any) -> Iterator[Any]:
    """A token for everything that fn can read besides its arguments, and `None` for what cannot be watched."""
    pending, seen = [fn], set()
    while pending:
        item = pending.pop()
        if isinstance(item, _SCALARS):
            yield type(item), item
        elif id(item) not in seen:
            seen.add(id(item))
            if isinstance(item, types.FunctionType):
                yield _Same(item.__code__)
                pending += _variables(item)
            elif isinstance(item, tuple | list | dict):
                yield type(item), len(item)
                pending += [*item, *item.values()] if isinstance(item, dict) else item
            elif isinstance(item, functools.partial):
                pending += [item.func, item.args, item.keywords]
            elif isinstance(item, Pytree | types.SimpleNamespace):
                pending += [type(item), vars(item)]
            else:
                yield _Same(item) if _is_fixed(item) else None


def _is_fixed(item: Any) -> bool:
    """Whether item is library code, a class, or a function whose trace `jax.jit` would keep anyway."""
    if isinstance(item, types.ModuleType):
        return item.__name__.partition(".")[0] in ("jax", "numpy", "math", "optax", "riemax")
    return isinstance(item, type | types.BuiltinFunctionType | jax.stages.Wrapped)


def _variables(fn: types.FunctionType) -> list[Any]:
    names: set[str] = set()
    codes = [fn.__code__]
    for code in codes:
        names.update(code.co_names)
        codes += [c for c in code.co_consts if isinstance(c, types.CodeType)]
    cells = [cell.cell_contents for cell in fn.__closure__ or () if cell != types.CellType()]
    used = [fn.__globals__[name] for name in sorted(names) if name in fn.__globals__]
    return [*cells, *used, fn.__defaults__, fn.__kwdefaults__]


def _snapshot(fn: Any) -> list[Any] | None:
    tokens = [token for token, _ in zip(_captured(fn), range(_MOST_CAPTURED))]
    return None if len(tokens) == _MOST_CAPTURED or any(token is None for token in tokens) else tokens


def close(fn: Callable[..., Tree], x: Tree, args: tuple[Any, ...] = ()) -> Closure:
    """Trace `fn(x, *args)`. Arrays and Python floats in `args` are data; its other leaves are settings.

    The last trace of a function is reused only if nothing that it reads has changed since, so a cost that reads a
    variable of a notebook sees the variable's current value.
    """
    leaves, structure = jax.tree.flatten(args)
    is_data = [isinstance(leaf, jax.Array | np.ndarray | np.inexact | float | complex) for leaf in leaves]
    data = [leaf for leaf, flag in zip(leaves, is_data) if flag]
    settings = [None if flag else leaf for leaf, flag in zip(leaves, is_data)]

    def call(data: list[Any], x: Tree) -> Tree:
        fill = iter(data)
        return fn(x, *jax.tree.unflatten(structure, [next(fill) if f else s for f, s in zip(is_data, settings)]))

    def circumstances() -> Any:
        snapshot = _snapshot((fn, settings))
        types_ = [jax.typeof(leaf) for leaf in (*data, *jax.tree.leaves(x))]
        modes = (jax.numpy.result_type(float), jax.config.jax_default_matmul_precision)  # type: ignore[attr-defined]
        return snapshot and (snapshot, structure, jax.tree.structure(x), types_, modes)

    plain = isinstance(fn, types.FunctionType | functools.partial)
    if plain and fn in _last_trace and _last_trace[fn][0] == circumstances():
        return Closure(data, _last_trace[fn][1])
    closed, out_shape = jax.make_jaxpr(call, return_shape=True)(data, x)
    program = _Program(closed, out_shape)
    if plain and not closed.consts and (after := circumstances()):
        _last_trace[fn] = (after, program)
    return Closure([*closed.consts, *data], program)
