"""The low end of a spectrum, from the Krylov space of a standard normal vector."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._linalg.lanczos import SHIFT_ULPS, Budget, Growth, Krylov, Product, Shifted, begin, grow, solve_shifted
from riemax._linalg.tridiagonal import Tridiagonal, last_true, resolvent

FAILURE_PROBABILITY = 1e-6


def _excludes(t: Tridiagonal, shift: Array, n: int, condition: Any = 1) -> Array:
    """Whether a Lanczos process from a random start rules out eigenvalues below the shift.

    Lanczos vector k is p(A) q for the unit start q, so |p(lambda) <q, u>| <= 1 for every eigenpair; and |p| grows
    monotonically below the Ritz values. An eigenvalue below a shift s would therefore need |<q, u>| <= 1 / |p(s)|,
    which a random q has with probability at most sqrt(2 n / pi) / |p(s)|. A preconditioner shrinks <q, u> by no more
    than the square root of its condition number.
    """
    y = resolvent(t, shift)
    return y.definite & (y.left_over <= FAILURE_PROBABILITY / (2 * n * condition / math.pi) ** 0.5)


def unbounded(noise: Array, limits: Budget) -> Growth:
    """What `raise_bound` starts from."""
    return Growth(begin(noise, limits), jnp.array(False), jnp.array(-jnp.inf, noise.dtype))


def raise_bound(product: Product, low: Growth, limits: Budget, level: Any, accuracy: Any, size: Any) -> Growth:
    """Raise the `finding`, a lower bound on the spectrum, until it comes close to `level` or to the lowest Ritz value.

    Close is `accuracy` times the norm of the matrix, or times `size` if that is larger. The bound is wrong with
    probability at most `FAILURE_PROBABILITY`.
    """

    def check(t: Tridiagonal) -> tuple[Array, Array]:
        slack = jnp.asarray(accuracy * jnp.maximum(size, t.norm()), t.diag.dtype)
        bottom, top = t.bracket(t.norm())
        bottom = jnp.where(jnp.isfinite(level), jnp.minimum(bottom, level - abs(level)), bottom).astype(top.dtype)
        bound = last_true(lambda shift: _excludes(t, shift, low.space.stored.shape[1]), bottom, top)
        bound = jnp.where(bound > bottom, bound, -jnp.inf)
        settled = (bound > bottom) & (~resolvent(t, bound + slack).definite | (t.norm() == 0))
        return (bound + slack >= level) | settled, bound

    return grow(product, low, limits, check)


def is_definite(
    product: Product, noise: Array, limits: Budget, solve: Product, condition: Array, skip: Any
) -> tuple[Array, Array]:
    """Whether a preconditioned Lanczos process shows the matrix to be positive definite, and the steps that it took."""

    def check(t: Tridiagonal) -> tuple[Array, Array]:
        zero = jnp.zeros((), noise.dtype)
        shown = _excludes(t, zero, len(noise), condition)
        return shown | ~resolvent(t, zero).definite, shown

    limits = limits._replace(vectors=1)
    space, _, shown = grow(product, Growth(begin(noise, limits, solve), skip, jnp.array(False)), limits, check, solve)
    return shown, space.steps


def lowest_ritz_value(t: Tridiagonal) -> Array:
    return last_true(lambda shift: resolvent(t, shift).definite, *t.bracket(0))


def ritz_vector(product: Product, space: Krylov, value: Array, accuracy: Any, skip: Any) -> Shifted:
    """Two steps of inverse iteration, whose `direction` is the vector of the lowest Ritz value.

    Lost orthogonality leaves copies of an eigenvalue in T. A shift a few ulps away weighs them all alike.
    """
    norm = space.t.norm()
    return solve_shifted(product, space, value - SHIFT_ULPS * tree.eps(value) * norm, accuracy * norm / 2, skip)
