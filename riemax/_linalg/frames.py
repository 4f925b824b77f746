"""The two steps of which optimisation on orthonormal columns is made."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core.tree import eps
from riemax._linalg import lapack
from riemax._linalg.matrix import abs2, adjoint, eye_like, invert_lower, sym
from riemax._linalg.narrow_product import adjoint_times, is_narrow, times
from riemax._native.call import Kernel


def project_out(x: Array, v: Array, symmetric: bool) -> Array:
    """`v - x x'v`, or the same with the symmetric part of `x'v`."""
    overlap = adjoint_times(x, v)
    return v - times(x, sym(overlap) if symmetric else overlap)


def cholesky_pass(a: Array, shift: Any = 0) -> list[Array]:
    """The Q of `a = QR`, the inverse of R, and the largest inflation of a column.

    R is the Cholesky factor of `a'a`, whose diagonal is first multiplied by `1 + shift`.

    The inflation of a column is 1 / sin^2 of its angle to the others: a condition number that
    ignores their lengths. After a breakdown it is infinite, and the identity stands in for R.

    For few columns XLA takes longer to launch its parts than to do them, so a kernel does all.
    """
    shift, p = jnp.asarray(shift, a.real.dtype), a.shape[1]
    if not is_narrow(a, a):
        return _cholesky_pass(a, shift)
    like = tuple(jax.ShapeDtypeStruct(shape, a.dtype) for shape in (a.shape, (p, p), ()))
    return Kernel("riemax_cholesky_pass", _cholesky_pass, like, most_axes=1)(a, shift)


def _cholesky_pass(a: Array, shift: Array) -> list[Array]:
    gram = adjoint_times(a, a)
    identity = eye_like(gram)
    shifted = gram * (1 + shift * identity)
    inverse = invert_lower(lapack.cholesky(shifted, symmetrize_input=False))
    inflations = jnp.sum(abs2(inverse), axis=0) * jnp.sum(gram.real * identity.real, axis=0)
    usable = jnp.all(inflations < 1 / eps(a))
    r_inverse = jnp.where(usable, adjoint(inverse), identity)
    return [times(a, r_inverse), r_inverse, jnp.where(usable, inflations.max(), jnp.inf)]
