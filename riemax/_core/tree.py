"""Vector-space arithmetic on pytrees of arrays.

Every result keeps the dtypes of its vector operands.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

Tree: TypeAlias = Any


def add(u: Tree, v: Tree) -> Tree:
    return jax.tree.map(operator.add, u, v)


def sub(u: Tree, v: Tree) -> Tree:
    return jax.tree.map(operator.sub, u, v)


def neg(v: Tree) -> Tree:
    return jax.tree.map(operator.neg, v)


def scale(a: ArrayLike, v: Tree) -> Tree:
    return jax.tree.map(lambda leaf: (a * leaf).astype(leaf.dtype), v)


def axpy(a: ArrayLike, u: Tree, v: Tree) -> Tree:
    """a u + v."""
    return add(scale(a, u), v)


def rescale(scales: Tree, v: Tree) -> Tree:
    """Each entry of v times its own scale."""
    return jax.tree.map(scale, scales, v)


def reciprocal(v: Tree) -> Tree:
    """1 over each entry, and 0 for 0."""
    return jax.tree.map(lambda a: divide(1, a), v)


def cast_like(v: Tree, like: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), v, like)


def stack(*trees: Tree) -> Tree:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def index(stacked: Tree, i: Any) -> Tree:
    return jax.tree.map(lambda leaf: leaf[i], stacked)


def unstack(stacked: Tree) -> list[Tree]:
    return [index(stacked, i) for i in range(len(jax.tree.leaves(stacked)[0]))]


def conj(v: Tree) -> Tree:
    return jax.tree.map(jnp.conj, v)


def zeros_like(v: Tree) -> Tree:
    return jax.tree.map(jnp.zeros_like, v)


def where(condition: ArrayLike, u: Tree, v: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), u, v)


def total(terms: Tree) -> Array:
    """The sum of the leaves."""
    return functools.reduce(operator.add, jax.tree.leaves(terms))


def dot(u: Tree, v: Tree) -> Array:
    """The real inner product of the ambient space."""
    return total(jax.tree.map(lambda a, b: jnp.vdot(a, b, precision="highest").real, u, v))


def safe_sqrt(square: Array) -> Array:
    """The square root, with value and derivatives 0 where rounding or a kink gives `square <= 0`.

    Keeps NaN.
    """
    flat = square <= 0
    return jnp.where(flat, 0, jnp.sqrt(jnp.where(flat, 1, square)))


def norm(v: Tree) -> Array:
    return safe_sqrt(dot(v, v))


def largest(v: Tree) -> Array:
    """The largest absolute value of an entry."""
    return functools.reduce(jnp.maximum, (jnp.max(abs(a), initial=0) for a in jax.tree.leaves(v)))


def divide(a: ArrayLike, b: ArrayLike) -> Array:
    """a / b, and 0 where b is 0."""
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))


def all_finite(v: Tree) -> Array:
    return functools.reduce(
        operator.and_, (jnp.isfinite(a).all() for a in jax.tree.leaves(v)), jnp.array(True)
    )


def size(v: Tree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(v))


def real_size(v: Tree) -> int:
    """The count of real numbers in v: two for each complex entry."""
    return sum(leaf.size * (2 if jnp.iscomplexobj(leaf) else 1) for leaf in jax.tree.leaves(v))


def ravel_real(v: Tree) -> tuple[Array, Callable[[Array], Tree]]:
    """v as one real vector, and the way back. A complex leaf gives its real parts first."""

    def split(leaf: Array) -> Any:
        return (leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else leaf

    def join(leaf: Array, parts: Any) -> Array:
        return jax.lax.complex(*parts) if jnp.iscomplexobj(leaf) else parts

    flat, unravel = ravel_pytree(jax.tree.map(split, v))
    return flat, lambda flat: jax.tree.map(join, v, unravel(flat))


def shapes(v: Tree) -> Tree:
    return jax.tree.map(lambda leaf: leaf.shape, v)


def eps(v: Tree) -> float:
    """The machine epsilon of the least precise leaf."""
    return max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(v))


def normal_like(key: Array, v: Tree) -> Tree:
    """Standard normal arrays with the structure, shapes and dtypes of v."""
    leaves, structure = jax.tree.flatten(v)
    keys = jax.random.split(key, len(leaves))
    return jax.tree.unflatten(
        structure, [jax.random.normal(k, a.shape, a.dtype) for k, a in zip(keys, leaves)]
    )


def scramble(shape: tuple[int, ...], dtype: Any, seed: ArrayLike = 0) -> Array:
    """Fixed numbers in [-1, 1) without a pattern.

    For probes: it compiles far faster than `jax.random`.
    """
    h = jnp.arange(1, functools.reduce(operator.mul, shape, 1) + 1, dtype=jnp.uint32)
    h = h + jnp.asarray(seed, jnp.uint32) * jnp.uint32(0x632BE5AB)
    for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        h = h * jnp.uint32(multiplier)
        h = h ^ (h >> 15)
    return (h.astype(jnp.int32).astype(dtype) / 2.0**31).reshape(shape)


def scramble_like(v: Tree, seed: ArrayLike = 0) -> Tree:
    """Such numbers in the structure, shapes and dtypes of v.

    Each leaf, and each imaginary part, has its own.
    """
    leaves, structure = jax.tree.flatten(v)

    def entries(position: int, a: Array) -> Array:
        part = lambda k: scramble(a.shape, a.real.dtype, 2 * (seed * len(leaves) + position) + k)
        return jax.lax.complex(part(0), part(1)) if jnp.iscomplexobj(a) else part(0)

    return jax.tree.unflatten(structure, [entries(*leaf) for leaf in enumerate(leaves)])
