"""Small words for dense vectors and matrices, real or complex."""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from riemax._core import tree
from riemax._jax.control import by_platform
from riemax._linalg import lapack

# From this many entries on, OpenBLAS solves with threads of its own, which then spin and take XLA's
# cores. Slabs of columns stay below it, as long as they are wide enough to be efficient.
_THREADED_ENTRIES, _LEAST_WIDTH = 1024, 7
# A matrix is symmetric if it differs from its transpose by at most this many ulps of its size.
ASYMMETRY_ULPS = 1000


def adjoint(a: Array) -> Array:
    return a.conj().T


def sym(a: Array) -> Array:
    """The symmetric (Hermitian) part."""
    return (a + adjoint(a)) * 0.5


def skew(a: Array) -> Array:
    """The skew-symmetric (skew-Hermitian) part."""
    return (a - adjoint(a)) * 0.5


def allowed_asymmetry(a: Array) -> float:
    """How far a dense matrix may be from its transpose, as a share of its size.

    It then stands for its symmetric part. A product such as `(q * w) @ q.T` is off by the rounding
    of its factors, of which a GPU keeps only 10 bits in single precision.
    """
    kind = jnp.finfo(a.dtype)
    return 2.0**-9 if kind.bits == 32 else ASYMMETRY_ULPS * float(kind.eps)


def abs2(a: Array) -> Array:
    """The squared modulus of each entry, smooth at 0."""
    return (a.conj() * a).real


def unit_norm(v: Array) -> tuple[Array, Array]:
    """A real v normalised, and its norm, without overflow or underflow. Zero stays zero."""
    size = jnp.max(abs(v), 0)
    v = v / jnp.where(size > 0, size, 1)
    length = jnp.sqrt(jnp.sum(v * v, 0))
    return v / jnp.where(size > 0, length, 1), size * length


def power_of_two(size: Array) -> Array:
    """Within a factor of 2 of a normal number. It is normal itself, and so is its inverse."""
    kind = jnp.finfo(size.dtype)
    power = lax.reduce_precision(jnp.clip(size, kind.tiny, 1 / kind.tiny), kind.nexp, 0)
    return jnp.where(jnp.isnan(size), size, power)


def rounding_ulps(n: int) -> float:
    """The rounding in a value, a residual or a factor of n rows. Sums run as trees."""
    return 4 + math.log2(n)


def relative_rounding(v: Array) -> float:
    """The same as a share, for as many rows as v has, and in its precision."""
    return rounding_ulps(len(v)) * tree.eps(v)


def subnormal_sum(v: Array) -> float:
    """The most that is lost if as many terms as v has rows underflow."""
    return len(v) * float(jnp.finfo(v.dtype).tiny)


def eye_like(a: Array) -> Array:
    return jnp.eye(a.shape[0], a.shape[1], dtype=a.dtype)


def mixing_matrix(n: int, dtype: DTypeLike, seed: int = 0) -> Array:
    """A fixed unitary matrix without a pattern: a reflection, with a turn of phase if complex."""
    normal = np.random.default_rng(seed).uniform(1, 2, n)
    turn = 1j if jnp.issubdtype(dtype, jnp.complexfloating) else -1
    return jnp.asarray(
        (np.eye(n) + (turn - 1) * np.outer(normal, normal) / (normal @ normal)).astype(dtype)
    )


def cholesky(a: Array) -> Array:
    """The lower factor, NaN unless a is positive definite."""
    return lapack.cholesky(a)


def solve_lower(lower: Array, b: Array) -> Array:
    return lapack.solve_triangular(lower, b, lower=True)


def invert_lower(lower: Array) -> Array:
    """An explicit inverse: products with it are much faster than triangular solves."""
    at_once = lambda lower: solve_lower(lower, eye_like(lower))
    n = len(lower)
    width = (_THREADED_ENTRIES - 1) // max(n, 1)
    if not _LEAST_WIDTH <= width < n:
        return at_once(lower)

    def by_slabs(lower: Array) -> Array:
        count = -(-n // width)
        slabs = jnp.eye(n, count * width, dtype=lower.dtype).reshape(n, count, width).swapaxes(0, 1)
        solved = lax.map(functools.partial(solve_lower, lower), slabs)
        return solved.swapaxes(0, 1).reshape(n, -1)[:, :n]

    return by_platform(by_slabs, at_once, lower)
