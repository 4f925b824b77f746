"""The sparse product as a JAX primitive.

Autodiff would transpose a layout's gathers into scatters, which are many times slower. The
primitive is handed the layout of the transpose as well, so that derivatives of every order with
respect to the vector are products too.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from riemax._jax.meshes.manual import vary, varying_axes
from riemax._jax.primitives import (
    instantiate_zeros,
    is_constant,
    lower_fun,
    moving,
    primitive,
)
from riemax._linalg.sparse import Layout


def sparse_product(matrix: Layout, transpose: Layout | None, v: Array) -> Array:
    """`matrix @ v` along the first axis of v.

    A `transpose` of `None` says that the matrix is symmetric.
    """
    leaves, structure = jax.tree.flatten((matrix, transpose))
    if varying_axes(leaves):  # Inside `shard_map`, the result takes its type from v.
        v, *leaves = (vary(array, varying_axes(v, leaves)) for array in (v, *leaves))
    return _product.bind(v, *leaves, structure=structure)


def _evaluate(v: Array, *leaves: Array, structure: Any) -> Array:
    return jax.tree.unflatten(structure, leaves)[0](v)


def _shape(v: Any, *leaves: Any, structure: Any) -> Any:
    return v.update(
        shape=(jax.tree.unflatten(structure, leaves)[0].rows, *v.shape[1:]), weak_type=False
    )


def _jvp(primals: Any, tangents: Any, structure: Any) -> tuple[Array, Array]:
    (v, *leaves), (dv, *dleaves) = primals, tangents
    terms = [] if is_constant(dv) else [_product.bind(dv, *leaves, structure=structure)]
    if moving(dleaves):
        # The product is linear in the stored values; the indices stay.
        moved = [
            instantiate_zeros(d) if jnp.issubdtype(a.dtype, jnp.inexact) else a
            for a, d in zip(leaves, dleaves)
        ]
        terms.append(_evaluate(v, *moved, structure=structure))
    return _product.bind(*primals, structure=structure), sum(terms[1:], terms[0])


def _transpose(cotangent: Any, v: Any, *leaves: Array, structure: Any) -> list[Array | None]:
    matrix, transpose = jax.tree.unflatten(structure, leaves)
    if transpose is not None:
        matrix, transpose = transpose, matrix
    return [
        sparse_product(matrix, transpose, instantiate_zeros(cotangent)),
        *[None] * len(leaves),
    ]


def _batch(operands: Any, axes: Any, structure: Any) -> tuple[Array, int]:
    if any(axis is not None for axis in axes[1:]):
        return jax.vmap(lambda *a: _evaluate(*a, structure=structure), tuple(axes))(*operands), 0
    # As columns of one product, the batch reads the matrix once.
    v = jnp.moveaxis(operands[0], axes[0], -1)
    return _product.bind(v, *operands[1:], structure=structure), v.ndim - 1


_product = primitive(
    "sparse_product",
    jax.jit(_evaluate, static_argnames="structure"),
    _shape,
    lower=lower_fun(_evaluate, multiple_results=False),
    jvp=_jvp,
    transpose=_transpose,
    batch=_batch,
)
