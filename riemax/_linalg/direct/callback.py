"""Calling NumPy code from a compiled program, with arrays and stored matrices."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from riemax._core.checks import is_traced
from riemax._core.tree import Tree
from riemax._jax.primitives import (
    lower_fun,
    primitive,
)


def on_host(
    function: Callable[..., Tree], like: Tree, *operands: Tree, takes_batches: bool = False
) -> Tree:
    """`function(*operands)`, in the shapes and dtypes of `like`. It is a constant to autodiff.

    The function gets pytrees of NumPy arrays. A batch calls it once for each instance, unless it
    `takes_batches`: as leading axes of all its arrays.
    """
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), like)
    call = functools.partial(_call, function, shapes)
    if not is_traced(operands):
        return jax.tree.map(jnp.asarray, call(*operands))
    method = "broadcast_all" if takes_batches else "sequential"
    return jax.pure_callback(call, shapes, *lax.stop_gradient(operands), vmap_method=method)


def on_host_or(function: Callable[..., Tree], default: Tree, *operands: Tree) -> Tree:
    """The same, but `default` in a program that `jax.export` saves, since it saves no callback."""
    if not is_traced(operands):
        return on_host(function, default, *operands)
    leaves, structure = jax.tree.flatten(lax.stop_gradient((default, operands)))
    count = len(jax.tree.leaves(default))

    def call(*leaves: Any) -> list[Any]:
        like, operands = jax.tree.unflatten(structure, leaves)
        return jax.tree.leaves(on_host(function, like, *operands))

    @jax.custom_batching.sequential_vmap
    def bind(*leaves: Any) -> list[Any]:
        return _unless_exported.bind(*leaves, call=call, count=count)

    return jax.tree.unflatten(jax.tree.structure(default), bind(*map(jnp.asarray, leaves)))


def _call(function: Callable[..., Tree], shapes: Tree, *operands: Tree) -> Tree:
    with np.errstate(all="ignore"):  # NaN and infinity are answers, which callers look for.
        results = function(*jax.tree.map(np.asarray, operands))
        return jax.tree.map(lambda shape, result: np.asarray(result, shape.dtype), shapes, results)


def _lower(context: Any, *leaves: Any, call: Callable[..., Any], count: int) -> Any:
    if context.module_context.lowering_parameters.for_export:
        return leaves[:count]
    return lower_fun(call)(context, *leaves)


# Its operands are the leaves of the default, and then the others.
_unless_exported = primitive(
    "unless_exported",
    lambda *leaves, call, count: call(*leaves),
    lambda *leaves, call, count: leaves[:count],
    multiple_results=True,
    lower=_lower,
    cacheable=False,
)
