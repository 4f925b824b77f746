"""Small problems are compiled without optimising the machine code.

Their solves take longer to launch operations than to do arithmetic. So optimising would gain
a fraction of a millisecond, and cost seconds at the first call.
"""

import math
import weakref
from collections.abc import Callable
from typing import Any

import jax

from riemax._core.checks import is_inside_jit, is_traced
from riemax._core.tree import Tree
from riemax._jax.closure.operations import inner_jaxprs
from riemax._jax.closure.tracing import Closure
from riemax._jax.compilation import jit
from riemax._jax.programs import SOLVES

# Unoptimised code handles so many entries in about the time that launching a solver's step takes.
_FEW_ENTRIES = 2**12

_OPTIONS: dict[str, Any] = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):  # Later releases drop XLA's older and quicker code generator.
    _OPTIONS |= {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}


def jit_by_size(fn: Callable[..., Any], static_argnames: tuple[str, ...] = ()) -> dict[bool, Any]:
    """`jit(fn)`, for each answer of `is_small`."""
    options = {False: None, True: _OPTIONS}
    return {small: jit(fn, static_argnames, options[small], SOLVES) for small in options}


def is_small(*inputs: Tree) -> bool:
    """Whether a call with these arrays and closures is a small program of its own, on one CPU."""
    entries = 0.0
    for node in jax.tree.leaves(inputs, lambda node: isinstance(node, Closure)):
        arrays = node.arrays if isinstance(node, Closure) else [node]
        entries += sum(getattr(array, "size", 1) for array in arrays)
        entries += _work_of(node) if isinstance(node, Closure) else 0
        if entries > _FEW_ENTRIES or not all(map(_is_on_one_device, arrays)):
            return False
    # JAX takes options for the compiler only at the top.
    return jax.default_backend() == "cpu" and not is_inside_jit()


def _is_on_one_device(array: Any) -> bool:
    if is_traced(array):
        return False
    return not isinstance(array, jax.Array) or len(array.sharding.device_set) == 1


_known_work: "weakref.WeakKeyDictionary[Any, float]" = weakref.WeakKeyDictionary()


def _work_of(closure: Closure) -> float:
    if closure.program not in _known_work:
        _known_work[closure.program] = _work(closure.jaxpr)
    return _known_work[closure.program]


def _work(jaxpr: Any) -> float:
    """The entries that a function writes. It is infinite if a loop leaves that open."""
    total = 0.0
    for equation in jaxpr.eqns:
        if equation.primitive.name == "while":
            return math.inf
        inner = sum(map(_work, inner_jaxprs(equation.params)))
        own = sum(getattr(result.aval, "size", 0) for result in equation.outvars)
        total += max(own, inner * (equation.params.get("length") or 1))
    return total
