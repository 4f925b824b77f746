"""The shapes of a manifold's points, and the check of arguments against them."""

import contextlib
import contextvars
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core.arrays import as_inexact
from riemax._core.tree import Tree
from riemax._jax.compilation import with_promotion
from riemax._jax.programs import as_of_now

# Arguments are checked against a traced `random_point`, which may itself call operations.
UNCOMPILED = contextvars.ContextVar("uncompiled", default=False)


@contextlib.contextmanager
def uncompiled() -> Iterator[None]:
    """Operations are their bare formulas, for one point and with no check."""
    token = UNCOMPILED.set(True)
    try:
        yield
    finally:
        UNCOMPILED.reset(token)


def template(manifold: Any) -> Tree:
    """The structure, shapes and default dtypes of a point."""
    leaves, structure = jax.tree.flatten(as_of_now(manifold))
    kinds = tuple(jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
    return _template(structure, kinds, jnp.result_type(float))


@functools.lru_cache(maxsize=256)
@with_promotion
def _template(structure: Any, kinds: tuple[Any, ...], default_float: Any) -> Tree:
    manifold = jax.tree.unflatten(structure, kinds)
    with uncompiled():
        return jax.eval_shape(lambda m: m.random_point(jax.random.key(0)), manifold)


def shaped_like_a_point(manifold: Any, x: Tree, name: str, batched: bool = False) -> Tree:
    """x as inexact JAX arrays. Raises if its structure, shapes or kind of number do not fit.

    If `batched`, each array may have further axes in front.
    """
    structure: Any
    point = template(manifold)
    expected, structure = jax.tree.flatten_with_path(point)
    manifold_name = type(manifold).__name__
    try:
        leaves = structure.flatten_up_to(_with_sequences_of(point, x))
    except (TypeError, ValueError) as error:
        got = jax.tree.structure(x)
        raise ValueError(f"{name} must have the structure {structure}, got {got}") from error

    def convert(path: Any, kind: Any, leaf: Any) -> Array:
        where = name + jax.tree_util.keystr(path)
        array = as_inexact(where, leaf)
        batch_axes = max(array.ndim - kind.ndim, 0) if batched else 0
        if array.shape[batch_axes:] != kind.shape:
            raise ValueError(
                f"{where} must have shape {kind.shape} on {manifold_name}"
                f"{', after any batch axes' if batch_axes else ''}, got {array.shape}"
            )
        if kind.dtype.kind == "c":
            return array.astype(with_promotion(jnp.promote_types)(array.dtype, jnp.complex64))
        if array.dtype.kind == "c":
            raise TypeError(f"{where} must be real on this {manifold_name}, got {array.dtype}")
        return array

    converted = [convert(path, kind, leaf) for (path, kind), leaf in zip(expected, leaves)]
    return jax.tree.unflatten(structure, converted)


def _with_sequences_of(point: Tree, x: Tree) -> Tree:
    """x, with a tuple where the point has one and x a list, and the other way round."""
    if isinstance(point, dict) and isinstance(x, dict) and point.keys() == x.keys():
        parts = {key: _with_sequences_of(point[key], part) for key, part in x.items()}
        return parts if type(x) is dict else x
    if type(point) in (tuple, list) and type(x) in (tuple, list) and len(point) == len(x):
        return type(point)(map(_with_sequences_of, point, x))
    return x


def shaped_like_a_point_or_none(manifold: Any, x: Tree, batched: bool = False) -> Tree | None:
    """The same, with `None` in place of the error."""
    if UNCOMPILED.get():
        return x
    template(manifold)  # A fault in the manifold itself must not pass for a misfit.
    try:
        return shaped_like_a_point(manifold, x, "x", batched)
    except (TypeError, ValueError):
        return None
