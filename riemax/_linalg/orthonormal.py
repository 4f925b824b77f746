"""The orthonormal factor of a tall matrix, with derivatives of every order."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core.tree import divide, eps, norm
from riemax._jax.compilation import precise
from riemax._jax.control import by_platform
from riemax._linalg import lapack
from riemax._linalg.frames import cholesky_pass
from riemax._linalg.matrix import adjoint, eye_like, solve_lower, sym

# A pass magnifies rounding by about its inflation, so one that stays below this needs no successor.
_HARMLESS_INFLATION = 8
# In units of p ulps: enough to outweigh the rounding of a Gram matrix with unit diagonal.
_SHIFT = 16
# A shifted pass gains over a digit of conditioning in float32, and every second pass may be a
# failed plain one.
_MAX_PASSES = 24
# Three passes fail near a condition number of 1 / (4 sqrt(p) eps). A step stays 16 times below it.
_STEP_MARGIN = 64


_Method = Callable[[Array], tuple[Array, Array]]


class _Passes(NamedTuple):
    q: Array
    r_inverse: Array
    shifted: Array  # whether the next pass needs a shift
    remaining: Array


def _further_pass(state: _Passes) -> _Passes:
    largest = jnp.max(abs(state.q), axis=0)
    scale = jnp.where(largest > 0, largest, 1)
    # The nudge is no larger than rounding, and parts columns that rounding has made equal.
    a = state.q / scale + 2 * eps(scale) * eye_like(state.q)
    q, step, inflation = cholesky_pass(a, state.shifted * (_SHIFT * a.shape[1] * eps(a)))
    done = ((inflation < _HARMLESS_INFLATION) & ~state.shifted) | ~jnp.isfinite(largest).all()
    remaining = jnp.where(done, 0, state.remaining - 1)
    return _Passes(q, (state.r_inverse / scale) @ step, jnp.isinf(inflation), remaining)


def _passes_as_needed(a: Array) -> tuple[Array, Array]:
    q, r_inverse, inflation = cholesky_pass(a)
    remaining = jnp.where(inflation < _HARMLESS_INFLATION, jnp.int32(0), jnp.int32(_MAX_PASSES))
    first = _Passes(q, r_inverse, jnp.isinf(inflation), remaining)
    # A loop rather than a branch: under vmap a branch would always run.
    last = lax.while_loop(lambda state: state.remaining > 0, _further_pass, first)
    return last.q, last.r_inverse


def _three_passes(a: Array) -> tuple[Array, Array]:
    """One shifted pass and two plain ones. The result is NaN if they are not enough."""
    identity = jnp.eye(a.shape[1], dtype=a.dtype)
    q, r_inverse = a, identity
    for shift in (_SHIFT * a.shape[1] * eps(a), 0, 0):
        gram = (adjoint(q) @ q) * (1 + shift * identity)
        step = adjoint(solve_lower(lapack.cholesky(gram, symmetrize_input=False), identity))
        q, r_inverse = q @ step, r_inverse @ step
    return q, r_inverse


def _passes_after_step(a: Array) -> tuple[Array, Array]:
    return by_platform(_passes_as_needed, _three_passes, a)


def _three_guarded_passes(a: Array) -> tuple[Array, Array]:
    """Likewise, but a pass that breaks down changes nothing."""
    q, r_inverse, _ = cholesky_pass(a, _SHIFT * a.shape[1] * eps(a))
    for _ in range(2):
        q, step, _ = cholesky_pass(q)
        r_inverse = r_inverse @ step
    return q, r_inverse


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
@precise
def _cholesky_qr(a: Array, passes: _Method) -> tuple[Array, Array]:
    """Q and the inverse of R."""
    return passes(a)


@_cholesky_qr.defjvp
@precise
def _cholesky_qr_jvp(
    passes: _Method, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    q, r_inverse = _cholesky_qr(*primals, passes)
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
    return _cholesky_qr(a, _passes_as_needed)[0]


def thin_qr(a: Array) -> tuple[Array, Array]:
    """Q and R. On a GPU, the library's routine would loop over a batch on the host."""

    def by_products(a: Array) -> tuple[Array, Array]:
        q = q_factor(a)
        return q, jnp.triu(adjoint(q) @ a)

    by_library = lambda a: lapack.qr(a)[:2]
    return by_platform(by_library, precise(by_products), a)


def q_factor_after_step(a: Array) -> Array:
    """The same for orthonormal columns plus a tangent step that has been through `limit_step`.

    No singular value of such a sum is below 1, so its condition number is bounded. An accelerator
    can therefore take a fixed number of passes, and the host need not wait for it.
    """
    return _cholesky_qr(a, _passes_after_step)[0]


def fixed_pass_qr(a: Array) -> tuple[Array, Array]:
    """Q and the inverse of R, without a loop, so that a compiler can share them between uses.

    Near a condition number of 1 / eps, the columns of Q that belong to rounding error fall short.
    """
    return _cholesky_qr(a, _three_guarded_passes)


def range_basis(a: Array) -> Array:
    """Columns whose outer products add up to the projector on the numerical range of a.

    They are the polar factor if a has full rank. A fixed number of passes serves any rank, so the
    host need not wait. Each whitens the columns with the eigenvectors of their Gram matrix.
    """
    resolution = a.shape[1] * eps(a)
    # Magnifying a direction that is only rounding error tilts the others. The last pass mends that.
    for floor in (resolution, resolution, resolution, 1 / 4):
        squares, vectors = lapack.eigh(adjoint(a) @ a)
        scales = divide(1, jnp.sqrt(jnp.maximum(squares, floor * squares[-1])))
        a = (a @ vectors * scales[None]) @ adjoint(vectors)
    return a


def limit_step(v: Array) -> Array:
    """On an accelerator, v shortened to where rounding has not yet drowned the point it leaves."""

    def shorten(v: Array) -> Array:
        excess = norm(_STEP_MARGIN * v.shape[1] ** 0.5 * eps(v) * lax.stop_gradient(v))
        return v / jnp.maximum(excess, 1)

    return by_platform(lambda v: v, shorten, v)
