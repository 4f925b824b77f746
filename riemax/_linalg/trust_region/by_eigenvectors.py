"""The subproblem from an eigendecomposition, in a fixed number of operations that a GPU can batch.

With `A = Q diag(w) Q'` and `c = Q'b`, the minimiser is `Q y` for `y = -c / (w - w[0] + t)`. The
multiplier is `w[0] - t`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._linalg.matrix import eye_like, unit_norm
from riemax._linalg.trust_region.candidate import Candidate

# The bracket of t spans a factor of at most 1 / eps^2, which nine bisections of its logarithm cut
# to 1.15. A Newton step then takes the relative error from e to at most 1.5 e^2.
_BISECTIONS = 9
_NEWTON_STEPS = 5
_REFINEMENTS = 2  # They make up for eigenvectors that are wrong by about a hundred ulps.


class Eigendecomposition(NamedTuple):
    """The eigenvalues are `first + above`. So `above[0]` stays 0 however the compiler rounds."""

    vectors: Array
    first: Array
    above: Array
    norm: Array
    rayleigh: Array  # The quotient of the first eigenvector, whose error is squared in it.
    lowest: Array  # A lower bound on the eigenvalues.

    def scaled(self, factor: Array) -> "Eigendecomposition":
        return Eigendecomposition(self.vectors, *(factor * value for value in self[1:]))


def decompose(a: Array, rounding: float) -> Eigendecomposition:
    """For a symmetric matrix of size about 1. `lowest` holds to `rounding` times the norm.

    A GPU's eigensolver is Jacobi's method, which is less accurate than LAPACK's. So the bound comes
    from the highest of a few shifts at which a Cholesky factorisation succeeds.
    """
    vectors, values = lax.linalg.eigh(a, symmetrize_input=False)
    z, norm = vectors[:, 0], jnp.max(abs(values))
    rayleigh = tree.dot(z, a @ z) / tree.dot(z, z)

    def is_definite(slack: Array) -> Array:
        shifted = a - (rayleigh - slack) * eye_like(a)
        return lax.linalg.cholesky(shifted, symmetrize_input=False)[-1, -1] > 0

    slacks = norm * jnp.array([rounding, 4 * rounding, math.sqrt(rounding)], a.dtype)
    slack = jnp.min(jnp.where(lax.map(is_definite, slacks) | (norm == 0), slacks, jnp.inf))
    lowest = rayleigh - (slack - slacks[0])
    return Eigendecomposition(vectors, values[0], values - values[0], norm, rayleigh, lowest)


def solve_by_eigenvectors(
    product: Callable[[Array], Array],
    eigen: Eigendecomposition,
    b: Array,
    accuracy: Array,
    ball: bool,
) -> Candidate:
    q, first, above, norm, rayleigh, lowest = eigen
    c = b @ q
    size = norm + tree.norm(b)
    size = jnp.where(size == 0, 1, size)

    least = tree.eps(b) ** 2 * size
    t = _secular_root(c, above, jnp.maximum(least, first) if ball else least)
    y = -c / (above + t)
    y = jnp.where(t <= tree.eps(b) * size, _complete(y), y)
    on_boundary = jnp.array(True)
    if ball:
        unconstrained = -c / (above + first)
        on_boundary = ~((first > 0) & (tree.dot(unconstrained, unconstrained) <= 1))
        y, t = tree.where(on_boundary, (y, t), (unconstrained, first))

    def feasible(x: Array) -> Array:
        length = tree.norm(x)
        return jnp.where(on_boundary | (length > 1), x / length, x)

    def refine(_: int, point: tuple[Array, Array]) -> tuple[Array, Array]:
        x, y = point
        gradient = product(x) + b
        mu = jnp.where(on_boundary, tree.dot(x, gradient), 0)
        residual = (gradient - mu * x) @ q
        step = _correction(y, residual, above + t, on_boundary, clearance=rayleigh - mu)
        moved = x + q @ step
        # Along flat directions a step may leave the ball. Scaling it back would add more residual
        # than the step removed.
        allowed = on_boundary | (tree.norm(moved) <= 1)
        return tree.where(allowed, (feasible(moved), y + step), point)

    x, _ = lax.fori_loop(0, _REFINEMENTS, refine, (feasible(q @ y), y))
    return Candidate(
        x=x,
        on_boundary=on_boundary,
        lowest=lowest,
        hard_case=t <= accuracy * size,
        norm=norm,
        products=jnp.zeros((), "int32"),
        exhausted=jnp.array(False),
    )


def _secular_root(c: Array, above: Array, least: Array) -> Array:
    """The smallest `t >= least` for which `y = c / (above + t)` has a norm of at most 1."""

    def bisect(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = jnp.sqrt(low) * jnp.sqrt(high)
        too_long = jnp.sum((c / (above + middle)) ** 2) > 1
        return jnp.where(too_long, middle, low), jnp.where(too_long, high, middle)

    def newton(_: int, t: Array) -> Array:
        """A step for `1 / |y| = 1`, which is concave in t: from below, it never passes the root."""
        squares = (c / (above + t)) ** 2
        square = jnp.sum(squares)
        step = (jnp.sqrt(square) - 1) * square / jnp.sum(squares / (above + t))
        return jnp.where(square > 1, t + step, t)

    # From here up no entry of y exceeds 1, so nothing overflows.
    low = jnp.maximum(jnp.max(abs(c) - above), least)
    low, _ = lax.fori_loop(0, _BISECTIONS, bisect, (low, jnp.maximum(tree.norm(c), low)))
    return lax.fori_loop(0, _NEWTON_STEPS, newton, low)


def _complete(y: Array) -> Array:
    """In the hard case the lowest eigenvector makes up the length. That adds a residual of t."""
    rest = tree.safe_sqrt(1 - jnp.sum(y[1:] ** 2))
    return jnp.where(jnp.arange(len(y)) == 0, jnp.where(y < 0, -rest, rest), y)


def _correction(
    y: Array, residual: Array, curvatures: Array, on_boundary: Array, clearance: Array
) -> Array:
    """A Newton step, tangent to the sphere, against the residual that inexact eigenvectors leave.

    The multiplier may rise by its `clearance` below the spectrum. If that leaves y too short, this
    is the hard case, and the lowest eigenvector makes up the rest.
    """
    # Raised curvatures keep the step below sqrt(eps) times y, so its square is lost in rounding.
    residual_norm = unit_norm(residual)[1]
    least_curvature = tree.divide(residual_norm, unit_norm(y)[1]) / math.sqrt(tree.eps(y))
    weights = 1 / jnp.maximum(curvatures, least_curvature)

    sensitivity = tree.dot(weights * y, y)
    wanted = jnp.where(on_boundary, tree.divide(tree.dot(weights * y, residual), sensitivity), 0)
    # A larger fall would be rounding, and make the step too long.
    allowed = jnp.maximum(clearance, -residual_norm)
    rise = jnp.minimum(wanted, jnp.where(on_boundary, allowed, 0))

    missing = 2 * (wanted - rise) * sensitivity  # From the square of the length.
    lengthened = jnp.copysign(jnp.sqrt(y[0] ** 2 + missing), y[0])
    extension = jnp.where(missing > 0, lengthened - y[0], 0)
    return weights * (rise * y - residual) + jnp.where(jnp.arange(len(y)) == 0, extension, 0)
