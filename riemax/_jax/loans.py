"""Python objects that a compiled program calls back, held for no longer than it may run.

Programs stay in caches, and would keep a user's function or operator alive with all its data. A
call outside every transformation is over when it returns, so its arguments are only lent. Any other
program may run again at any time and keeps its objects, as does a compiled function inside a cost.
"""

import contextlib
import contextvars
import functools
import threading
import weakref
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from riemax._core.checks import is_inside_jit, is_traced

F = TypeVar("F", bound=Callable[..., Any])

_loans: "weakref.WeakValueDictionary[int, Loan]" = weakref.WeakValueDictionary()
_of_this_call: "contextvars.ContextVar[list[Loan] | None]" = contextvars.ContextVar(
    "loans", default=None
)
_lock = threading.Lock()


class Loan:
    """Stands for an object. One object has one loan, so programs can be known by it."""

    def __init__(self, value: Any) -> None:
        self._holders, self._held = 0, None
        self._find: Callable[[], Any] = lambda: value
        with contextlib.suppress(TypeError):  # Some types have no weak references.
            self._find = weakref.ref(value)

    @classmethod
    def of(cls, value: Any) -> "Loan":
        with _lock:
            loan = _loans.get(id(value))
            if loan is None or loan.value is not value:
                loan = _loans[id(value)] = cls(value)
            loan._holders, loan._held = loan._holders + 1, value
        if (taken := _of_this_call.get()) is not None:
            taken.append(loan)
        return loan

    @property
    def value(self) -> Any:
        return self._find()

    def _give_back(self) -> None:
        with _lock:
            self._holders -= 1
            self._held = self._held if self._holders else None


def gives_back_loans(fn: F) -> F:
    """For an entry point. Inside another, it leaves that to the outer one."""

    @functools.wraps(fn)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        if _of_this_call.get() is not None:
            return fn(*args, **kwargs)
        taken: list[Loan] = []
        token = _of_this_call.set(taken)
        try:
            result = fn(*args, **kwargs)
        finally:
            _of_this_call.reset(token)
        if taken and not (is_traced(result) or is_inside_jit()):
            jax.block_until_ready(result)
            given = jax.tree.leaves((args, kwargs))
            given += [part for value in given for part in getattr(value, "_callbacks", ())]
            for loan in taken:
                if any(loan.value is value for value in given):
                    loan._give_back()
        return result

    return cast(F, wrapped)
