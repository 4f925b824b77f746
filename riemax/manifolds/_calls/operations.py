"""A manifold's operations: each is compiled, checks its arguments, and takes batches."""

import functools
import inspect
import itertools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp

from riemax._core import tree
from riemax._core.arrays import as_array, make_readable
from riemax._core.tree import Tree
from riemax._jax.compilation import compiled
from riemax.manifolds._calls.batches import (
    Named,
    common_batch,
    independent_keys,
    key_axes,
    map_over_batch,
)
from riemax.manifolds._calls.shapes import (
    UNCOMPILED,
    shaped_like_a_point,
    shaped_like_a_point_or_none,
    template,
)

Method = Callable[..., Any]
M = TypeVar("M", bound=Method)

_OF_POINTS = (
    *("inner", "norm", "project", "retract", "transport", "parallel_transport"),
    *("egrad_to_rgrad", "connection", "exp", "log", "dist"),
)


def compile_operations(cls: Any) -> Any:
    """Wrap the operations of the interface that this class defines."""
    wrappers: dict[str, Callable[[Method], Method]] = {
        **dict.fromkeys(_OF_POINTS, operation()),
        "random_point": _random_point,
        "random_tangent": _random_tangent,
        "nearest": _nearest,
        "contains": _contains,
    }
    for name, wrap in wrappers.items():
        method = vars(cls).get(name)
        if method is not None and not getattr(method, "__isabstractmethod__", False):
            setattr(cls, name, wrap(method))
    return cls


def operation(**axes: int) -> Callable[[M], M]:
    """Make a formula for single points an operation.

    `axes` names the real arrays that are not shaped like a point, each with its number of axes
    outside a batch. The others get the dtype of the first of them. Only tracing pays for this.
    """

    def decorate(method: M) -> M:
        def call(manifold: Any, given: Named, formula: Callable[[Named], Tree]) -> Tree:
            points = {
                name: shaped_like_a_point(manifold, value, name, batched=True)
                for name, value in given.items()
                if name not in axes
            }
            first = next(iter(points.values()), None)
            points = {name: tree.cast_like(value, first) for name, value in points.items()}
            others = {
                name: _with_axes(name, value, axes[name])
                for name, value in given.items()
                if name in axes and value is not None
            }
            ranks = dict.fromkeys(points, _ranks(manifold)) | {name: axes[name] for name in others}
            return map_over_batch(formula, points | others, ranks)

        return cast(M, _wrap(method, call))

    return decorate


def _with_axes(name: str, value: Any, least: int) -> jax.Array:
    array = as_array(value, name)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, got {array.dtype}")
    if array.ndim < least:
        raise ValueError(f"{name} must have at least {least} axes, got shape {array.shape}")
    return array


def _random_point(method: Method) -> Method:
    def call(manifold: Any, given: Named, formula: Callable[[Named], Tree]) -> Tree:
        name, key = next(iter(given.items()))
        return map_over_batch(formula, {name: jnp.asarray(key)}, {name: key_axes(jnp.asarray(key))})

    return _wrap(method, call, static_argnames=tuple(_parameters(method)[1:]))


def _random_tangent(method: Method) -> Method:
    def call(manifold: Any, given: Named, formula: Callable[[Named], Tree]) -> Tree:
        (of_key, key), (of_x, x) = given.items()
        key, x = jnp.asarray(key), shaped_like_a_point(manifold, x, of_x, batched=True)
        ranks = {of_key: key_axes(key), of_x: _ranks(manifold)}
        keys = independent_keys(key, common_batch({of_key: key, of_x: x}, ranks))
        return map_over_batch(formula, {of_key: keys, of_x: x}, ranks)

    return _wrap(method, call)


def _nearest(method: Method) -> Method:
    def call(manifold: Any, given: Named, formula: Callable[[Named], Tree]) -> Tree:
        arrays = {name: manifold._as_ambient(value) for name, value in given.items()}
        return map_over_batch(formula, arrays, dict.fromkeys(arrays, _ranks(manifold)))

    return _wrap(method, call)


def _contains(method: Method) -> Method:
    def call(manifold: Any, given: Named, formula: Callable[[Named], Tree]) -> Tree:
        name, x = next(iter(given.items()))
        points, ranks = {name: shaped_like_a_point_or_none(manifold, x, True)}, _ranks(manifold)
        if points[name] is None:  # The method says what a misfit is.
            return formula({})
        return map_over_batch(formula, points, {name: ranks})

    return _wrap(method, call)


def _wrap(method: Method, call: Method, static_argnames: tuple[str, ...] = ()) -> Method:
    """Compile `call(manifold, given, formula)`.

    `given` has the arguments by name, and `formula(changed)` is the method with some replaced.
    """
    signature, names = inspect.signature(method), _parameters(method)

    @functools.wraps(method)
    def traced(self: Any, *args: Any, **kwargs: Any) -> Any:
        bound = signature.bind(self, *args, **kwargs)

        def formula(changed: Named) -> Tree:
            bound.arguments.update(changed)
            return method(*bound.args, **bound.kwargs)

        return call(self, dict(list(bound.arguments.items())[1:]), formula)

    fast = compiled(traced, static_argnames)

    @functools.wraps(method)
    def wrapped(self: Any, *args: Any, **kwargs: Any) -> Any:
        args = tuple(map(make_readable, itertools.chain(names, itertools.repeat("x")), args))
        kwargs = {name: make_readable(name, value) for name, value in kwargs.items()}
        return (method if UNCOMPILED.get() else fast)(self, *args, **kwargs)

    return wrapped


def _parameters(method: Method) -> list[str]:
    return list(inspect.signature(method).parameters)[1:]


def _ranks(manifold: Any) -> Tree:
    """The number of axes of each array of a point."""
    return jax.tree.map(lambda kind: kind.ndim, template(manifold))
