"""A batch on the cores of one CPU device.

XLA shares each operation among its threads, and those of a small problem are too short for that.
So threads of Python each run the same program, on their own parts of the batch.
"""

import concurrent.futures
import functools
import re
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from riemax._core.checks import is_inside_jit, is_traced
from riemax._core.tree import Tree
from riemax._jax.chunks import Axes, map_chunks
from riemax._jax.compaction import INNER
from riemax.parallel._mesh import count_cpu_threads

_PARTS_PER_THREAD = 8  # While one thread is held up, the others take its parts.
_DEBUGGING_MODES = "jax_disable_jit", "jax_debug_nans", "jax_debug_infs"


class _Split(NamedTuple):
    """Parts of equal length, of which the last overlaps the one before."""

    size: int
    threads: int
    chunk_size: int  # Of one thread.
    length: int

    @classmethod
    def of(cls, size: int, chunk_size: int) -> "_Split":
        threads = max(min(count_cpu_threads(), min(size, chunk_size) // INNER), 1)
        rounds = min(-(-size // chunk_size), _PARTS_PER_THREAD)
        return cls(size, threads, chunk_size // threads, -(-size // (threads * rounds)))

    @property
    def firsts(self) -> range:
        """Of the instances that each part adds."""
        return range(0, self.size, self.length)

    def start(self, first: int) -> int:
        return min(first, self.size - self.length)


class ThreadedMap:
    """`vmap(fn)`. All threads together work on at most `chunk_size` instances at a time."""

    def __init__(self, fn: Callable[..., Tree], chunk_size: int, device: Any) -> None:
        def map_part(args: tuple[Tree, ...], start: Any, axes: Axes, split: _Split) -> Tree:
            return map_chunks(fn, args, axes, split.length, split.chunk_size, offset=start)

        self._map_part = jax.jit(map_part, static_argnums=(2, 3))
        self._chunk_size, self._device = chunk_size, device
        self._programs: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()

    def prepare(self, args: tuple[Tree, ...], axes: Axes, size: int) -> Callable[..., Tree] | None:
        """The call, which takes a function that counts finished instances. `None` if it is unsafe.

        It is compiled here, since other threads do not see this one's settings of JAX.
        """
        split = _Split.of(size, self._chunk_size)
        is_debugging = any(getattr(jax.config, mode) for mode in _DEBUGGING_MODES)
        if split.threads == 1 or is_debugging or is_traced(args) or is_inside_jit():
            return None
        place = functools.partial(jax.device_put, device=self._device)
        inputs = *place((args, np.int32(0))), axes, split
        traced = self._map_part.trace(*inputs)
        if traced.jaxpr not in self._programs:
            self._programs[traced.jaxpr] = self._compile_if_safe(traced, inputs)
        program = self._programs[traced.jaxpr]
        if program is None:
            return None
        map_from = lambda start: program(inputs[0], place(np.int32(start)))
        return functools.partial(_run, map_from, split)

    def _compile_if_safe(self, traced: Any, inputs: tuple[Any, ...]) -> Any:
        # What `trace` returns does not show the tracers that fn closes over.
        reads_tracers = is_traced(jax.make_jaxpr(self._map_part, (2, 3))(*inputs).consts)
        if reads_tracers or traced.jaxpr.effects:
            return None
        lowered = traced.lower()
        return lowered.compile() if _calls_only_our_kernels(lowered.as_text()) else None


def _calls_only_our_kernels(program: str) -> bool:
    """A user's callback may not expect threads, and jaxlib's factorisations can hang among them."""
    return all(name.startswith("riemax_") for name in re.findall(r"custom_call @(\S+)", program))


def _run(map_from: Callable[[int], Tree], split: _Split, count: Callable[[int], None]) -> Tree:
    def run_part(first: int) -> Tree:
        results = jax.block_until_ready(map_from(split.start(first)))
        count(min(split.length, split.size - first))
        return results

    with concurrent.futures.ThreadPoolExecutor(split.threads) as threads:
        return _join(list(threads.map(run_part, split.firsts)), split)


@functools.partial(jax.jit, static_argnums=1)
def _join(parts: list[Tree], split: _Split) -> Tree:
    overlap = split.firsts[-1] - split.start(split.firsts[-1])
    join = lambda *arrays: jnp.concatenate([*arrays[:-1], arrays[-1][overlap:]])
    return jax.tree.map(join, *parts)
