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
from riemax.manifolds._calls.half import (
    HALF_PRECISION_ULPS,
    half_type,
    is_half,
    narrow,
    restored_if_near,
    widen,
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
    *("inner", "norm", "project", "transport", "parallel_transport"),
    *("egrad_to_rgrad", "connection", "log", "dist"),
)


def compile_operations(cls: Any) -> Any:
    """Wrap the operations of the interface that this class defines."""
    wrappers: dict[str, Callable[[Method], Method]] = {
        **dict.fromkeys(_OF_POINTS, operation()),
        **dict.fromkeys(("retract", "exp"), operation(gives_point=True)),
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


def operation(gives_point: bool | Method = False, **axes: int) -> Callable[[M], M]:
    """Make a formula for single points an operation.

    `axes` names the real arrays that are not shaped like a point, each with its number of axes
    outside a batch. The others get the dtype of the first of them. Only tracing pays for this.

    `gives_point` says that the result is a point, or is a function that says of which manifold.
    """

    def decorate(method: M) -> M:
        def call(manifold: Any, given: Named, formula: Callable[[Named], Tree]) -> Tree:
            points = {
                name: shaped_like_a_point(manifold, value, name, batched=True)
                for name, value in given.items()
                if name not in axes
            }
            first = next(iter(points.values()), None)
            points = {name: tree.cast_like(value, widen(first)) for name, value in points.items()}
            others = {
                name: _with_axes(name, value, axes[name])
                for name, value in given.items()
                if name in axes and value is not None
            }
            ranks = dict.fromkeys(points, _ranks(manifold)) | {name: axes[name] for name in others}
            half = half_type(first if points else next(iter(others.values())))
            target = gives_point(manifold) if callable(gives_point) else manifold
            rounded = _rounded(formula, half, target if gives_point else None)
            return map_over_batch(rounded, points | widen(others), ranks)

        return cast(M, _wrap(method, call))

    return decorate


def _rounded(formula: Method, half: Any, manifold: Any = None) -> Method:
    return formula if half is None else lambda changed: narrow(formula(changed), half, manifold)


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
        dtype = getattr(manifold, "dtype", None) if given.get("dtype") is None else given["dtype"]
        draw = formula
        if "dtype" in settings and is_half(dtype):
            draw = _rounded(lambda key: formula(key | {"dtype": "float32"}), dtype, manifold)
        return map_over_batch(draw, {name: jnp.asarray(key)}, {name: key_axes(jnp.asarray(key))})

    settings = tuple(_parameters(method)[1:])
    return _wrap(method, call, static_argnames=settings)


def _random_tangent(method: Method) -> Method:
    def call(manifold: Any, given: Named, formula: Callable[[Named], Tree]) -> Tree:
        (of_key, key), (of_x, x) = given.items()
        key, x = jnp.asarray(key), shaped_like_a_point(manifold, x, of_x, batched=True)
        ranks = {of_key: key_axes(key), of_x: _ranks(manifold)}
        keys = independent_keys(key, common_batch({of_key: key, of_x: x}, ranks))
        return map_over_batch(
            _rounded(formula, half_type(x)), {of_key: keys, of_x: widen(x)}, ranks
        )

    return _wrap(method, call)


def _nearest(method: Method) -> Method:
    def call(manifold: Any, given: Named, formula: Callable[[Named], Tree]) -> Tree:
        arrays = {name: manifold._as_ambient(widen(value)) for name, value in given.items()}
        rounded = _rounded(formula, half_type(given), manifold)
        return map_over_batch(rounded, arrays, dict.fromkeys(arrays, _ranks(manifold)))

    return _wrap(method, call)


def _contains(method: Method) -> Method:
    def call(manifold: Any, given: Named, formula: Callable[[Named], Tree]) -> Tree:
        name, x = next(iter(given.items()))
        points, ranks = {name: shaped_like_a_point_or_none(manifold, x, True)}, _ranks(manifold)
        if points[name] is None:  # The method says what a misfit is.
            return formula({})
        share = HALF_PRECISION_ULPS * tree.eps(points)
        loosely = lambda x: formula({name: restored_if_near(manifold, widen(x[name]), share)})
        has_half = any(is_half(a.dtype) for a in jax.tree.leaves(points))
        return map_over_batch(loosely if has_half else formula, points, {name: ranks})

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
