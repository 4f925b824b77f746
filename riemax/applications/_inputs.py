"""Conversions and checks that the applications share."""

import contextlib
import functools
import math
import numbers
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import riemax as rx
from riemax._core.arrays import as_data, as_inexact, as_numpy
from riemax._core.digits import is_narrowed
from riemax._core.labels import align
from riemax._jax.compilation import jit, on_any_mesh
from riemax._jax.loans import gives_back_loans
from riemax._linalg.as_operator import trace_function
from riemax._linalg.matrix import sym
from riemax._linalg.operators import DenseOperator, FunctionOperator

F = TypeVar("F", bound=Callable[..., Any])

_DEFAULT_SEED = 0x5EED5EED  # Unlike the small seeds that may have drawn the data.


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """GPUs otherwise round the factors of float32 products to 10 bits.

    JAX's strict modes of promotion are checks on a user's code, so they are off here too.
    """
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def application(fn: F) -> F:
    """Let a function run in any of JAX's modes, on any mesh, and on labelled data."""
    on_mesh = on_any_mesh(full_precision()(fn))

    @functools.wraps(fn)
    def aligned(*args: Any, **kwargs: Any) -> Any:
        args, kwargs = align((args, kwargs))
        return on_mesh(*args, **kwargs)

    return cast(F, gives_back_loans(aligned))


def key_or_default(key: Array | None) -> Array:
    return jax.random.key(_DEFAULT_SEED) if key is None else key


def nonzero(divisor: Array) -> Array:
    """The divisor, with 1 in place of 0."""
    return jnp.where(divisor == 0, 1, divisor)


def require(condition: Any, message: str) -> Any:
    """Raise unless the condition holds.

    A traced one cannot raise: it is returned, to become part of `success`.
    """
    if not isinstance(condition, jax.core.Tracer) and not condition:
        raise ValueError(message)
    return condition


def either(condition: Any, if_true: Callable[[], Any], if_false: Callable[[], Any]) -> Any:
    """`lax.cond`, but unless the condition is traced, the other branch is never compiled."""
    if isinstance(condition, jax.core.Tracer):
        return jax.lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def check_size(name: str, value: Any, least: int = 1, most: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer (a static one under jit), got {value!r}")
    if not least <= int(value) <= most:
        raise ValueError(f"{name} must lie between {least} and {most}, got {value}")


def real_array(name: str, value: Any, ndim: int) -> Array:
    """A real array of at least single precision, finite unless it is traced."""
    array = as_data(name, value)
    if ndim == 1 and array.shape[1:] == (1,):
        array = array[:, 0]
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real, got {array.dtype}")
    if array.ndim != ndim or not array.size:
        raise ValueError(
            f"{name} must be a non-empty array with {ndim} axes, got shape {array.shape}"
        )
    require(_is_finite(array), f"{name} must be finite, got NaN or infinity")
    return array.astype(jnp.promote_types(array.dtype, jnp.float32))


def centred_samples(name: str, value: Any) -> tuple[Array, Array]:
    """The rows less an origin among them, and that origin. It is taken off before any rounding."""
    samples = as_numpy(name, value)
    if not (is_narrowed(samples) and samples.ndim == 2):
        samples = real_array(name, samples, 2)
        return samples, jnp.zeros_like(samples[0])
    with np.errstate(invalid="ignore"):
        origin = np.median(samples, axis=0)
        return real_array(name, samples - origin, 2), jnp.asarray(origin)


def indices(name: str, value: Any, shape: tuple[int, ...], size: int) -> tuple[Array, Any]:
    """An integer array, and whether it indexes an axis of this size.

    JAX itself would clip silently.
    """
    array = rx.as_array(value, name)
    if array.dtype.kind not in "iu":
        raise TypeError(f"{name} must hold integers, got {array.dtype}")
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}")
    return array, require(_is_within(array, size), f"{name} must lie between 0 and {size - 1}")


def weights_or_ones(weights: Any, count: int, dtype: Any) -> tuple[Array, Any]:
    """One weight for each item, and whether they are valid."""
    if weights is None:
        return jnp.ones(count, dtype), True
    weights = real_array("weights", weights, 1).astype(dtype)
    if len(weights) != count:
        raise ValueError(f"weights must have shape {(count,)}, got {weights.shape}")
    return weights, require(
        (weights.min() >= 0) & (weights.max() > 0), "weights must be at least 0, and not all 0"
    )


def stacked_points(
    name: str, manifold: rx.Manifold, points: Any, axes: int | None = None
) -> tuple[Any, tuple[int, ...], Any]:
    """Points as floating arrays, the shape of their stack, and whether they lie on the manifold."""
    if not isinstance(manifold, rx.Manifold):
        raise TypeError(f"manifold must be a manifold such as rx.Sphere(3), got {manifold!r}")
    like = jax.eval_shape(manifold.random_point, jax.random.key(0))
    if type(like) is tuple and type(points) is list:
        points = tuple(points)
    points = jax.tree.map(lambda _, a: as_inexact(name, a), like, points)
    first = jax.tree.leaves(points)[0]
    stack = first.shape[: axes or max(first.ndim - jax.tree.leaves(like)[0].ndim, 0)]
    shapes = jax.tree.map(jnp.shape, points)
    if not stack or 0 in stack or shapes != jax.tree.map(lambda a: stack + a.shape, like):
        one = jax.tree.map(lambda a: a.shape, like)
        along = "a leading axis" if axes == 1 else "leading axes"
        raise ValueError(
            f"{name} must stack one or more points of shape {one} along {along}, got {shapes}"
        )
    advice = f"{name} must lie on {manifold}; manifold.nearest({name}) puts them there"
    return points, stack, require(manifold.contains(points).all(), advice)


def real_operator(
    name: str, matrix: Any, n: int | None = None, dtype: Any = float
) -> tuple[rx.Operator, tuple[int, ...], Any]:
    """An operator, its shape and its dtype. A function is taken as n-by-n, on this dtype."""
    operator = rx.as_operator(matrix)
    shape = operator.shape or (n and (n, n))
    if not shape:
        raise TypeError(f"{name} must be a dense or sparse matrix, got a function of unknown size")
    if isinstance(operator, FunctionOperator):
        given, vector = operator, jnp.zeros(n, dtype)
        operator, dtype = trace_function(name, given, vector)
        if dtype.kind == "f" and dtype.itemsize > vector.dtype.itemsize:
            return real_operator(name, given, n, dtype)
        dtype = jnp.promote_types(dtype, vector.dtype)
    else:
        single = jax.ShapeDtypeStruct(shape[1:], jnp.float32)
        dtype = jax.eval_shape(lambda a, v: a @ v, operator, single).dtype
    if dtype.kind == "c":
        raise TypeError(f"{name} must be real, got {dtype}")
    return operator, shape, dtype


def symmetric_operator(name: str, operator: Any, n: int, dtype: Any) -> tuple[rx.Operator, Any]:
    """Its symmetric part if it is dense, and whether it was symmetric to rounding."""
    if operator.shape not in (None, (n, n)):
        raise ValueError(f"{name} must have shape {(n, n)}, got {operator.shape}")
    is_symmetric = _is_symmetric(operator, jnp.zeros((n, 2), dtype))
    valid = require(is_symmetric, f"{name} must be finite and symmetric")
    if isinstance(operator, DenseOperator):
        operator = DenseOperator(jax.jit(sym)(operator.matrix))
    return operator, valid


@jax.jit
def _is_finite(array: Array) -> Array:
    return jnp.isfinite(array).all()


@jax.jit
def _is_within(array: Array, size: int) -> Array:
    return jnp.all((array >= 0) & (array < size))


@jit
def _is_symmetric(operator: rx.Operator, like: Array) -> Array:
    """Whether u'Av = v'Au for two random vectors, which is all that can be asked of a function."""
    probe = jax.random.normal(key_or_default(None), like.shape, like.dtype)
    image = operator @ probe
    image /= nonzero(abs(image).max())
    form = probe.T @ image
    allowed = operator._allowed_asymmetry(like) * jnp.linalg.norm(image)
    return abs(form[0, 1] - form[1, 0]) <= allowed
