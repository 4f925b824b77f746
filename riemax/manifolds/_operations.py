"""The machinery around a manifold's operations: each is compiled, and checks its arguments."""

import contextvars
import functools
import inspect
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.arrays import as_inexact, make_readable
from riemax._core.compilation import compiled, with_promotion
from riemax._core.tree import Tree

_OPERATIONS = (
    *("random_point", "random_tangent", "inner", "norm", "project", "retract", "transport"),
    *("egrad_to_rgrad", "connection", "exp", "log", "dist", "nearest", "contains"),
)

# Arguments are checked against a traced `random_point`, which may itself call operations.
_FINDING_TEMPLATE = contextvars.ContextVar("finding_template", default=False)


def compile_operations(cls: Any) -> Any:
    """Wrap the operations that this class defines."""
    for name in _OPERATIONS:
        method = vars(cls).get(name)
        if method is not None and not getattr(method, "__isabstractmethod__", False):
            setattr(cls, name, _compile_method(method))
    return cls


def _compile_method(method: Callable[..., Any]) -> Callable[..., Any]:
    if method.__name__ == "random_point":
        after_the_key = tuple(inspect.signature(method).parameters)[2:]
        fast = compiled(method, static_argnames=after_the_key)
    elif method.__name__ == "contains":
        fast = compiled(method)
    else:
        fast = compiled(_check_arguments(method))

    names = tuple(inspect.signature(method).parameters)[1:]

    @functools.wraps(method)
    def operation(self: Any, *args: Any, **kwargs: Any) -> Any:
        args = tuple(map(make_readable, itertools.chain(names, itertools.repeat("x")), args))
        kwargs = {name: make_readable(name, value) for name, value in kwargs.items()}
        return (method if _FINDING_TEMPLATE.get() else fast)(self, *args, **kwargs)

    return operation


def _check_arguments(method: Callable[..., Any]) -> Callable[..., Any]:
    """Check the arguments, and give them the dtype of the first. Only tracing pays for this."""
    signature = inspect.signature(method)
    skipped = 2 if method.__name__ == "random_tangent" else 1  # The manifold, and any key.

    @functools.wraps(method)
    def checked(self: Any, *args: Any, **kwargs: Any) -> Any:
        given = signature.bind(self, *args, **kwargs)
        first = None
        for name, value in list(given.arguments.items())[skipped:]:
            if method.__name__ == "nearest":
                value = self._as_ambient(value)
            else:
                value = shaped_like_a_point(self, value, name)
            first = value if first is None else first
            given.arguments[name] = tree.cast_like(value, first)
        return method(*given.args, **given.kwargs)

    return checked


def template(manifold: Any) -> Tree:
    """The structure, shapes and default dtypes of a point."""
    leaves, structure = jax.tree.flatten(manifold)
    kinds = tuple(jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
    return _template(structure, kinds, jnp.result_type(float))


@functools.lru_cache(maxsize=256)
@with_promotion
def _template(structure: Any, kinds: tuple[Any, ...], default_float: Any) -> Tree:
    manifold = jax.tree.unflatten(structure, kinds)
    token = _FINDING_TEMPLATE.set(True)
    try:
        return jax.eval_shape(lambda m: m.random_point(jax.random.key(0)), manifold)
    finally:
        _FINDING_TEMPLATE.reset(token)


def shaped_like_a_point(manifold: Any, x: Tree, name: str) -> Tree:
    """x as inexact JAX arrays. Raises if its structure, shapes or kind of number do not fit."""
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
        if array.shape != kind.shape:
            raise ValueError(
                f"{where} must have shape {kind.shape} on {manifold_name}, got {array.shape}"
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


def shaped_like_a_point_or_none(manifold: Any, x: Tree) -> Tree | None:
    """The same, with `None` in place of the error."""
    if _FINDING_TEMPLATE.get():
        return x
    template(manifold)  # A fault in the manifold itself must not pass for a misfit.
    try:
        return shaped_like_a_point(manifold, x, "x")
    except (TypeError, ValueError):
        return None
