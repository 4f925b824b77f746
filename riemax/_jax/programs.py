"""`jax.jit` with a bounded cache that no change in a user's code can outdate.

JAX keeps thousands of executables, and each of a solve's takes hundreds of the 65,000 memory maps
that Linux allows a process. It frees them with their function. So each kind of call gets a function
of its own, and only the last few are kept.

JAX also knows a pytree by its class and its static fields, whatever global variables they read.
So users' code among the arguments is traced on each call. A function becomes a `Closure`. An object
of a user's class is copied, and its tree stamped with the trace of its methods.
"""

import collections
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax

from riemax._core.pytree import Pytree
from riemax._core.tree import Tree


class Programs:
    """The compiled functions that were used last."""

    def __init__(self, capacity: int) -> None:
        self._capacity, self._lock = capacity, threading.Lock()
        self._functions: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()

    def jit(self, fn: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
        def compiled() -> Any:
            own_copy = functools.wraps(fn)(lambda *args, **kwargs: fn(*args, **kwargs))
            return jax.jit(own_copy, **settings)

        @functools.wraps(fn)
        def call(*args: Any, **kwargs: Any) -> Any:
            leaves, structure = jax.tree.flatten((args, kwargs))
            if _holds_users_code(structure):
                args, kwargs = as_of_now((args, kwargs))
                leaves, structure = jax.tree.flatten((args, kwargs))
            kind = call, structure, *[getattr(leaf, "shape", None) for leaf in leaves]
            return self._get(kind, compiled)(*args, **kwargs)

        return call

    def _get(self, kind: Hashable, make: Callable[[], Any]) -> Any:
        with self._lock:
            function = self._functions[kind] = self._functions.pop(kind, None) or make()
            if len(self._functions) > self._capacity:
                self._functions.popitem(last=False)
            return function


# A solve takes two programs, of about 10 MB each. An operation of a manifold is 20 times smaller.
SOLVES, OPERATIONS = Programs(64), Programs(1024)


def has_users_code(node: Any) -> bool:
    return isinstance(node, Pytree) and node._has_users_code


def as_of_now(nodes: Tree) -> Tree:
    """A second use changes nothing, so the calls inside a solve do not trace again."""
    current = lambda node: node._as_of_now() if has_users_code(node) else node
    return jax.tree.map(current, nodes, is_leaf=has_users_code)


def _holds_users_code(structure: Any) -> bool:
    try:
        _require_own_code(structure)
    except LookupError:
        return True
    return False


@functools.lru_cache(maxsize=64)
def _require_own_code(structure: Any) -> None:
    """It raises so that the cache keeps no user's function alive."""
    kind, _ = structure.node_data() or (None, None)
    if isinstance(kind, type) and issubclass(kind, Pytree) and kind._has_users_code:
        raise LookupError
    for child in structure.children():
        _require_own_code.__wrapped__(child)
