"""The ends of a spectrum, from the Krylov space of a random vector."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._linalg.krylov.lanczos import (
    SHIFT_ULPS,
    Budget,
    Growth,
    Krylov,
    SymmetricMap,
    begin,
    grow,
)
from riemax._linalg.krylov.shifted import Shifted, solve_shifted
from riemax._linalg.krylov.tridiagonal import Tridiagonal, last_true, resolvent

FAILURE_PROBABILITY = 1e-6


def lowest_ritz_value(t: Tridiagonal) -> Array:
    return last_true(lambda shift: resolvent(t, shift).definite, *t.bracket(0))


def ritz_vector(
    a: SymmetricMap, space: Krylov, value: Array, accuracy: Any, skip: Any = False
) -> Shifted:
    """Two steps of inverse iteration, whose `direction` is the vector of the lowest Ritz value."""
    target = accuracy * space.t.norm() / 2
    return solve_shifted(a, space, _just_below(space.t, value), target, skip)


def _just_below(t: Tridiagonal, value: Array) -> Array:
    """Lost orthogonality leaves copies of an eigenvalue in T. This shift weighs them all alike."""
    return value - SHIFT_ULPS * tree.eps(value) * t.norm()


class Ends(NamedTuple):
    lowest: Array
    highest: Array
    residual: Array  # The larger of theirs.


def find_ends(a: SymmetricMap, start: Array, limits: Budget, rtol: Any, skip: Any) -> Growth:
    """Grow a space until both `Ends`, its finding, have a residual of `rtol` times the norm.

    Beside one huge eigenvalue, that leaves even the sign of the lowest open. So it goes on until
    the lowest has digits of its own, or is 0 to `rtol^1.5` times the norm.
    """

    def lowest_pair(t: Tridiagonal) -> tuple[Array, Array]:
        value = lowest_ritz_value(t)
        y = resolvent(t, _just_below(t, value))
        return tree.where(t.norm() == 0, (0, 0), (value, y.left_over / y.norm))

    def check(t: Tridiagonal) -> tuple[Array, Ends]:
        values, residuals = lax.map(lowest_pair, tree.stack(t, t.negated()))
        ends = Ends(values[0], -values[1], jnp.maximum(*residuals))
        tolerance = rtol * jnp.maximum(*abs(values))
        resolved = residuals[0] <= rtol**0.5 * jnp.maximum(abs(ends.lowest), tolerance)
        return (ends.residual <= tolerance) & resolved, ends

    unknown = jnp.full((), jnp.nan, start.dtype)
    first = Growth(begin(a, start, limits), skip, Ends(unknown, unknown, unknown))
    return grow(a, first, limits, check)


# Bounds that hold with high probability, for a standard normal start.


def _excludes(t: Tridiagonal, shift: Array, n: int, condition: Any = 1) -> Array:
    """Whether a Lanczos process from a random start rules out eigenvalues below the shift.

    Lanczos vector k is p(A) q for the unit start q, so |p(lambda) <q, u>| <= 1 for every eigenpair.
    And |p| grows monotonically below the Ritz values. An eigenvalue below a shift s would therefore
    need |<q, u>| <= 1 / |p(s)|, which a random q has with probability at most
    sqrt(2 n / pi) / |p(s)|. A preconditioner shrinks <q, u> by no more than the square root of its
    condition number.
    """
    y = resolvent(t, shift)
    return y.definite & (y.left_over <= FAILURE_PROBABILITY / (2 * n * condition / math.pi) ** 0.5)


def no_bound(a: SymmetricMap, noise: Array, limits: Budget) -> Growth:
    """What `raise_bound` starts from."""
    return Growth(begin(a, noise, limits), jnp.array(False), jnp.array(-jnp.inf, noise.dtype))


def raise_bound(
    a: SymmetricMap, low: Growth, limits: Budget, level: Any, accuracy: Any, size: Any
) -> Growth:
    """Raise the finding, a lower bound on the spectrum, close to `level` or the lowest Ritz value.

    Close is `accuracy` times the norm of the matrix, or times `size` if that is larger. The bound
    is wrong with probability at most `FAILURE_PROBABILITY`.
    """
    n = low.space.stored.shape[1]

    def check(t: Tridiagonal) -> tuple[Array, Array]:
        slack = jnp.asarray(accuracy * jnp.maximum(size, t.norm()), t.diag.dtype)
        bottom, top = t.bracket(t.norm())
        below_level = jnp.minimum(bottom, level - abs(level))
        bottom = jnp.where(jnp.isfinite(level), below_level, bottom).astype(top.dtype)

        bound = last_true(lambda shift: _excludes(t, shift, n), bottom, top)
        has_bound = bound > bottom
        bound = jnp.where(has_bound, bound, -jnp.inf)
        at_ritz_value = ~resolvent(t, bound + slack).definite | (t.norm() == 0)
        return (bound + slack >= level) | (has_bound & at_ritz_value), bound

    return grow(a, low, limits, check)


def is_definite(
    a: SymmetricMap, noise: Array, limits: Budget, condition: Array, skip: Any
) -> tuple[Array, Array]:
    """Whether the matrix is shown to be positive definite, and the steps that it took.

    `condition` bounds the condition number of the preconditioner.
    """

    def check(t: Tridiagonal) -> tuple[Array, Array]:
        zero = jnp.zeros((), noise.dtype)
        shown = _excludes(t, zero, len(noise), condition)
        return shown | ~resolvent(t, zero).definite, shown

    limits = limits._replace(vectors=1)
    growth = grow(a, Growth(begin(a, noise, limits), skip, jnp.array(False)), limits, check)
    return growth.finding, growth.space.steps
