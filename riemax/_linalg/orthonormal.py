"""Orthonormal factors of a tall matrix, with derivatives of every order."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core.compilation import precise
from riemax._core.tree import eps
from riemax._linalg.matrix import abs2, adjoint, eye_like, invert_lower, skew, sym
from riemax._linalg.matrix_functions import solve_lyapunov

# A pass magnifies rounding by about its inflation, so one that stays below this needs no successor.
_HARMLESS_INFLATION = 8
# In units of p ulps: enough to outweigh the rounding of a Gram matrix with unit diagonal.
_SHIFT = 16
# A shifted pass gains over a digit of conditioning in float32, and every second pass may be a
# failed plain one.
_MAX_PASSES = 24


class _Passes(NamedTuple):
    q: Array
    r_inverse: Array
    shifted: Array  # whether the next pass needs a shift
    remaining: Array


def _cholesky_pass(a: Array, shift: Array | None = None) -> tuple[Array, Array, Array]:
    """The inverse of a's R factor, whether that broke down, and whether it is final.

    After a breakdown, the identity stands in for the inverse.

    The inflation of a column is 1 / sin^2 of its angle to the others: a condition number that
    ignores their lengths.
    """
    gram = adjoint(a) @ a
    identity = eye_like(gram)
    shifted = gram if shift is None else gram * (1 + shift * identity)
    inverse = invert_lower(lax.linalg.cholesky(shifted, symmetrize_input=False))
    inflation = jnp.sum(abs2(inverse), axis=0) * jnp.sum(gram.real * identity.real, axis=0)
    usable = jnp.all(inflation < 1 / eps(a))
    return (
        jnp.where(usable, adjoint(inverse), identity),
        ~usable,
        jnp.all(inflation < _HARMLESS_INFLATION),
    )


def _further_pass(state: _Passes) -> _Passes:
    largest = jnp.max(abs(state.q), axis=0)
    scale = jnp.where(largest > 0, largest, 1)
    # The nudge is no larger than rounding, and parts columns that rounding has made equal.
    a = state.q / scale + 2 * eps(scale) * eye_like(state.q)
    step, failed, final = _cholesky_pass(
        a, state.shifted.astype(a.dtype) * (_SHIFT * a.shape[1] * eps(a))
    )
    done = (final & ~state.shifted) | ~jnp.isfinite(largest).all()
    return _Passes(
        a @ step, (state.r_inverse / scale) @ step, failed, jnp.where(done, 0, state.remaining - 1)
    )


@jax.custom_jvp
@precise
def _cholesky_qr(a: Array) -> tuple[Array, Array]:
    r_inverse, failed, final = _cholesky_pass(a)
    first = _Passes(
        a @ r_inverse, r_inverse, failed, jnp.where(final, jnp.int32(0), jnp.int32(_MAX_PASSES))
    )
    # A loop rather than a branch: under vmap a branch would always run.
    last = lax.while_loop(lambda state: state.remaining > 0, _further_pass, first)
    return last.q, last.r_inverse


@_cholesky_qr.defjvp
@precise
def _cholesky_qr_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    q, r_inverse = _cholesky_qr(*primals)
    b = tangents[0] @ r_inverse
    c = adjoint(q) @ b
    # c = Q'dQ + dR inv(R): a skew matrix plus an upper triangular one with real diagonal.
    upper = sym(c) * (2 * jnp.triu(jnp.ones_like(r_inverse)) - eye_like(c))
    return (q, r_inverse), (b - q @ upper, -r_inverse @ upper)


def q_factor(a: Array) -> Array:
    """The Q of a = QR, where R has a positive diagonal.

    Orthonormal for every finite a, whatever its rank.

    It is made of products and Cholesky factorisations, which batch well. Ill-conditioned input
    takes further passes, as in Fukaya et al., *Shifted Cholesky QR for computing the QR
    factorization of ill-conditioned matrices* (2020).
    """
    return _cholesky_qr(a)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
@precise
def polar_factor(a: Array, special: bool = False) -> Array:
    """The nearest matrix with orthonormal columns; if `special`, the nearest real rotation."""
    u, _, vh = jnp.linalg.svd(a, full_matrices=False)
    if special:
        u = u.at[:, -1].multiply(jnp.sign(jnp.linalg.det(u @ vh)))
    return u @ vh


@polar_factor.defjvp
@precise
def _polar_factor_jvp(
    special: bool, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    (a,), (da,) = primals, tangents
    q = polar_factor(a, special)
    stretch, inside = sym(adjoint(q) @ a), adjoint(q) @ da
    dq = q @ solve_lyapunov(stretch, 2 * skew(inside))
    if a.shape[0] > a.shape[1]:
        dq += (da - q @ inside) @ jnp.linalg.inv(stretch)
    return q, dq
