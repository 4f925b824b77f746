"""Products with a matrix of few columns, as a JAX primitive.

They are most of the work on the Stiefel and Grassmann manifolds. On a CPU, XLA's libraries spend
longer on setting one up than on its arithmetic, so a kernel takes them.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from riemax._jax.meshes.manual import varying_axes
from riemax._jax.primitives import (
    instantiate_zeros,
    is_unknown,
    lower_fun,
    moving,
    primitive,
)
from riemax._native.call import Kernel

# Of the multiply-adds. XLA fuses fewer into its own loops, and shares more among its threads.
_LEAST_WORK, _MOST_WORK = 2**7, 2**23
_MOST_COLUMNS = 128


def times(a: Array, b: Array) -> Array:
    """`a @ b`, in full precision."""
    return _multiply(jnp.asarray(a), b, transposed=False)


def adjoint_times(a: Array, b: Array) -> Array:
    """`a.conj().T @ b`, in full precision."""
    return _multiply(jnp.conj(a), b, transposed=True)


def is_narrow(a: Array, b: Array) -> bool:
    """Whether a product with b, of a or of its transpose, is one for a kernel."""
    is_real = a.dtype == b.dtype and a.dtype in (jnp.float32, jnp.float64)
    if not (is_real and a.ndim == b.ndim == 2 and 1 < b.shape[1] <= _MOST_COLUMNS):
        return False
    return 0 < a.size * b.shape[1] <= _MOST_WORK and not _is_on_mesh(a, b)


def _multiply(a: Array, b: Array, transposed: bool) -> Array:
    fits = is_narrow(a, b) and len(b) == a.shape[not transposed]
    if fits and a.size * b.shape[1] >= _LEAST_WORK:
        return _product.bind(a, b, transposed=transposed)
    return _by_xla(a, b, transposed=transposed)


def _is_on_mesh(*arrays: Array) -> bool:
    meshes = (jax.typeof(array).sharding.mesh for array in arrays)
    return any(mesh.explicit_axes or mesh.auto_axes for mesh in meshes) or bool(
        varying_axes(arrays)
    )


def _by_xla(a: Array, b: Array, *, transposed: bool) -> Array:
    return jnp.matmul(a.mT if transposed else a, b, precision="highest")


def _twin(a: Array, b: Array, transposed: bool) -> list[Array]:
    return [_by_xla(a, b, transposed=transposed)]


def _by_kernel(a: Array, b: Array, *, transposed: bool) -> Array:
    result = _result_type(jax.typeof(a), jax.typeof(b), transposed=transposed)
    like = (jax.ShapeDtypeStruct(result.shape, result.dtype),)
    options = (("transposed", transposed),)
    return Kernel("riemax_multiply_narrow", _twin, like, options, most_axes=0)(a, b)[0]


def _result_type(a: Any, b: Any, *, transposed: bool) -> Any:
    batch = jnp.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    shape = *batch, a.shape[-1 if transposed else -2], b.shape[-1]
    return b.update(shape=shape, weak_type=False)


def _batch(operands: Any, axes: Any, *, transposed: bool) -> tuple[Array, int]:
    """Both operands gain a leading axis. That of b has length 1 if it is shared."""
    shares_a = axes[0] is None  # Then XLA makes one wide product of the batch.
    is_nested = operands[0].ndim > 3
    if is_nested or shares_a or _is_on_mesh(*operands):
        return jax.vmap(lambda a, b: _by_xla(a, b, transposed=transposed), tuple(axes))(
            *operands
        ), 0
    a, b = (
        v[None] if axis is None else jnp.moveaxis(v, axis, 0) for v, axis in zip(operands, axes)
    )
    return _product.bind(a, b, transposed=transposed), 0


def _transpose(cotangent: Any, a: Any, b: Any, *, transposed: bool) -> list[Any]:
    cotangent = instantiate_zeros(cotangent)
    if is_unknown(a):
        left, right = (b, cotangent) if transposed else (cotangent, b)
        return [_multiply(left, right.mT, transposed=False), None]
    result = _multiply(a, cotangent, not transposed)
    return [None, result.sum(0, keepdims=True) if result.shape != b.aval.shape else result]


def _jvp(operands: Any, tangents: Any, **settings: Any) -> tuple[Array, Array]:
    with_tangent = lambda i, tangent: [tangent if i == j else a for j, a in enumerate(operands)]
    terms = [_product.bind(*with_tangent(*pair), **settings) for pair in moving(tangents).items()]
    return _product.bind(*operands, **settings), sum(terms[1:], terms[0])


_product = primitive(
    "narrow_product",
    jax.jit(_by_kernel, static_argnames="transposed"),
    _result_type,
    lower=lower_fun(_by_xla, multiple_results=False),
    lower_for_cpu=lower_fun(_by_kernel, multiple_results=False),
    jvp=_jvp,
    transpose=_transpose,
    batch=_batch,
)
