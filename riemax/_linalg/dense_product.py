"""Products of a large square array with a few vectors, as a JAX primitive.

They are bound by memory. On a CPU a kernel reads one triangle of a symmetric matrix, and gives the
products with any other matrix and its transpose from one pass. Derivatives of every order in the
vectors are such products too.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._jax.primitives import (
    instantiate_zeros,
    is_constant,
    lower_fun,
    primitive,
)
from riemax._native.call import Kernel

_LEAST_ROWS = 64  # Below this, XLA's own product takes less time than a call of the kernel.
_MOST_VECTORS = 32  # Beyond, arithmetic binds.

Sides = tuple[bool, ...]  # For each product, whether it is with the transpose.


def suits_kernel(a: Any) -> bool:
    square = a.ndim == 2 and a.shape[0] == a.shape[1] >= _LEAST_ROWS
    return square and a.dtype in (jnp.float32, jnp.float64)


def symmetry_of(a: Array) -> Array:
    """1 if a equals its transpose exactly, and otherwise 0, in the type of a."""
    like = jax.ShapeDtypeStruct((), a.dtype)
    kernel = Kernel("riemax_check_symmetry", _compare_with_transpose, (like,), most_axes=0)
    return kernel(lax.stop_gradient(a))[0]


def _compare_with_transpose(a: Array) -> list[Array]:
    return [jnp.all(a == a.T).astype(a.dtype)]


def dense_products(a: Array, symmetry: Any, v: Array, sides: Sides) -> list[Array]:
    """`a @ v`, `a.T @ v` or both, along the first axis of v. All three arrays have one type."""
    return _products.bind(v, a, symmetry, sides=sides)


def _by_xla(v: Array, a: Array, symmetry: Any, *, sides: Sides) -> list[Array]:
    return [jnp.tensordot(a, v, (1 - transposed, 0), precision="highest") for transposed in sides]


def _by_kernel(v: Array, a: Array, symmetry: Array, *, sides: Sides) -> list[Array]:
    if not 0 < v.size <= _MOST_VECTORS * len(v):
        return _by_xla(v, a, symmetry, sides=sides)
    rows = v.reshape(len(v), -1).T
    like = (jax.ShapeDtypeStruct(rows.shape, v.dtype),) * len(sides)
    options = ("plain", False in sides), ("transposed", True in sides)
    kernel = Kernel("riemax_multiply", _multiply_rows, like, options, most_axes=0)
    return [image.T.reshape(v.shape) for image in kernel(a, symmetry, rows)]


def _multiply_rows(a: Array, _: Array, rows: Array, plain: bool, transposed: bool) -> list[Array]:
    sides = (False,) * plain + (True,) * transposed
    return [image.T for image in _by_xla(rows.T, a, None, sides=sides)]


def _jvp(primals: Any, tangents: Any, sides: Sides) -> tuple[list[Array], list[Array]]:
    (v, a, symmetry), (dv, da, _) = primals, tangents
    terms = [] if is_constant(dv) else [dense_products(a, symmetry, dv, sides)]
    if not is_constant(da) or not terms:
        terms.append(_by_xla(v, instantiate_zeros(da), None, sides=sides))
    changes = [functools.reduce(jnp.add, parts) for parts in zip(*terms)]
    return dense_products(a, symmetry, v, sides), changes


def _transpose(cotangents: Any, v: Any, a: Array, symmetry: Array, sides: Sides) -> list[Any]:
    terms = [
        dense_products(a, symmetry, cotangent, (not transposed,))[0]
        for cotangent, transposed in zip(cotangents, sides)
        if not is_constant(cotangent)
    ]
    return [functools.reduce(jnp.add, terms) if terms else None, None, None]


def _batch(operands: Any, axes: Any, sides: Sides) -> tuple[list[Array], list[int]]:
    if axes[1:] != (None, None):
        return jax.vmap(functools.partial(_by_xla, sides=sides), axes)(*operands), [0] * len(sides)
    # As columns of one product, the batch reads the matrix once.
    v = jnp.moveaxis(operands[0], axes[0], -1)
    return _products.bind(v, *operands[1:], sides=sides), [v.ndim - 1] * len(sides)


_products = primitive(
    "dense_products",
    jax.jit(_by_kernel, static_argnames="sides"),
    lambda v, a, symmetry, sides: [v.update(weak_type=False)] * len(sides),
    multiple_results=True,
    lower=lower_fun(_by_xla),
    lower_for_cpu=lower_fun(_by_kernel),
    jvp=_jvp,
    transpose=_transpose,
    batch=lambda operands, axes, sides: _batch(operands, tuple(axes), sides),
)
