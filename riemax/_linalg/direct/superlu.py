"""SuperLU's factors, made and freed on one thread that lives as long as the process.

SciPy books their memory under the state of the thread that made them. Any other thread cannot free
it, and later releases free it when that state ends, as a callback's does at each return.
"""

import concurrent.futures
import queue
import threading
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

_jobs: "queue.SimpleQueue[Callable[[], None]]" = queue.SimpleQueue()  # A finaliser may use this.


def _work() -> None:
    while True:
        _jobs.get()()


def _finish_jobs() -> None:
    """SciPy reports an error if a thread's state ends while it has factors."""
    finished = threading.Event()
    _jobs.put(finished.set)
    finished.wait(timeout=1)


_thread = threading.Thread(target=_work, name="riemax-superlu", daemon=True)
_starting = threading.Lock()


class SuperLU:
    """`scipy.sparse.linalg.splu`, with the same arguments and attributes."""

    def __init__(self, *args: Any, **options: Any) -> None:
        self._held: list[Any] = []  # The only reference to the factors.
        held, done = self._held, concurrent.futures.Future[None]()

        def factor() -> None:
            try:
                held.append(scipy.sparse.linalg.splu(*args, **options))
                done.set_result(None)
            except BaseException as error:
                done.set_exception(error)

        with _starting:
            if _thread.ident is None:
                _thread.start()
                weakref.finalize(_thread, _finish_jobs)  # At exit, it runs after the later ones.
        _jobs.put(factor)
        weakref.finalize(self, _jobs.put, held.clear)
        done.result()

    def solve(self, b: np.ndarray, transpose: str = "N") -> np.ndarray:
        return self._held[0].solve(b, transpose)

    def __getattr__(self, name: str) -> Any:
        """A copy, since a view would keep the factors alive."""
        return getattr(self._held[0], name).copy()
