"""Half precision: an operation computes in float32, and rounds its result."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.tree import Tree
from riemax._jax.compilation import compiled

# Rounding moves a point by half an ulp. A step's own rounding, and putting it back, add to that.
HALF_PRECISION_ULPS = 4


def is_half(dtype: Any) -> bool:
    return dtype is not None and jnp.dtype(dtype) in (jnp.bfloat16, jnp.float16)


def widen(arrays: Tree) -> Tree:
    """With float32 in place of half precision."""
    needs_it = lambda a: hasattr(a, "astype") and a.dtype in (jnp.bfloat16, jnp.float16)
    return jax.tree.map(lambda a: a.astype("float32") if needs_it(a) else a, arrays)


def half_type(arrays: Tree) -> Any:
    """The half precision that all the arrays have, or `None`."""
    dtypes = {getattr(a, "dtype", None) for a in jax.tree.leaves(arrays)}
    return dtypes.pop() if len(dtypes) == 1 and all(map(is_half, dtypes)) else None


def rounding_error(size: Array, dtype: Any) -> Array:
    """The most by which rounding to this type changes entries of this size."""
    limits = jnp.finfo(dtype)
    return float(limits.eps) / 2 * size + float(limits.smallest_subnormal)


def narrow(result: Tree, dtype: Any, manifold: Any = None) -> Tree:
    """The real arrays of a result, rounded. If it is a point of the manifold, it stays one."""
    if manifold is not None:
        errors = jax.tree.map(lambda a: rounding_error(abs(a), dtype), result)
        result = manifold._storable(result, errors)
    return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind == "f" else a, result)


@compiled
def restored_if_near(manifold: Any, x: Tree, share: float) -> Tree:
    """x, put on the manifold if that changes no entry by more than this share of the largest."""
    is_slight = lambda old, new: jnp.all(abs(new - old) <= share * tree.largest(old))
    restored = tree.cast_like(manifold._restore(x), x)
    slight = jnp.array(jax.tree.leaves(jax.tree.map(is_slight, x, restored))).all()
    return tree.where(slight & ~manifold.contains(x), restored, x)
