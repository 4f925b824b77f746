"""`jax.jit` with a bounded cache that no change in a user's code can outdate.

JAX keeps thousands of executables, and each of a solve's takes hundreds of the 65,000 memory maps
that Linux allows a process. It frees them with their function. So each kind of call gets a function
of its own, and only the last few are kept.

JAX also knows a pytree by its class and its static fields, whatever global variables they read.
So the users' code among the arguments is traced on each call, and that trace is part of its kind.
"""

import collections
import contextvars
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax

from riemax._core.checks import is_traced
from riemax._core.closure.fingerprint import whole_fingerprint
from riemax._core.derivatives import not_differentiable
from riemax._core.pytree import Pytree

# Of the users' code in the call that is being traced. It serves the calls inside that one too.
_enclosing: contextvars.ContextVar[Hashable] = contextvars.ContextVar("enclosing", default=None)


class Programs:
    """The compiled functions that were used last."""

    def __init__(self, capacity: int) -> None:
        self._capacity, self._lock = capacity, threading.Lock()
        self._functions: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()

    def jit(self, fn: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
        def compiled(users_code: Hashable) -> Any:
            @functools.wraps(fn)
            def traced(*args: Any, **kwargs: Any) -> Any:
                token = _enclosing.set(users_code)
                try:
                    return fn(*args, **kwargs)
                finally:
                    _enclosing.reset(token)

            return jax.jit(traced, **settings)

        @functools.wraps(fn)
        def call(*args: Any, **kwargs: Any) -> Any:
            leaves, structure = jax.tree.flatten((args, kwargs))
            users_code = None
            if _holds_users_code(structure):
                users_code = _enclosing.get() or whole_fingerprint(_trace((args, kwargs)))
            kind = call, structure, users_code, *[getattr(leaf, "shape", None) for leaf in leaves]
            return self._get(kind, lambda: compiled(users_code))(*args, **kwargs)

        return call

    def _get(self, kind: Hashable, make: Callable[[], Any]) -> Any:
        with self._lock:
            function = self._functions[kind] = self._functions.pop(kind, None) or make()
            if len(self._functions) > self._capacity:
                self._functions.popitem(last=False)
            return function


# A solve takes two programs, of about 10 MB each. An operation of a manifold is 20 times smaller.
SOLVES, OPERATIONS = Programs(64), Programs(1024)


def _has_users_code(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, Pytree) and kind._has_users_code


@functools.lru_cache(maxsize=64)
def _holds_users_code(structure: Any) -> bool:
    kind, _ = structure.node_data() or (None, None)
    return _has_users_code(kind) or any(map(_holds_users_code.__wrapped__, structure.children()))


def _trace(arguments: Any) -> Any:
    has_code = lambda node: _has_users_code(type(node))
    nodes = list(filter(has_code, jax.tree.leaves(arguments, has_code)))
    return jax.make_jaxpr(lambda nodes: [node._run_users_code() for node in nodes])(nodes)


def refuse_enclosed_derivatives(manifold: Pytree) -> None:
    """A solve differentiates in a manifold's leaves, and would take all else for constant."""
    if _holds_users_code(jax.tree.structure(manifold)):
        for array in filter(is_traced, _trace(manifold).consts):
            not_differentiable(
                array,
                "a solve cannot be differentiated in an array that the manifold's functions close "
                "over; make it a field of the manifold, or pass it in LevelSet's args or a "
                "jax.tree_util.Partial",
            )
