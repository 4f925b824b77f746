"""The trust-region subproblem from an eigendecomposition, in a fixed number of operations that a GPU can batch.

With `A = Q diag(w) Q'` and `c = Q'b`, the minimiser is `Q y`, where `y = -c / (w - w[0] + t)` and the multiplier is
`w[0] - t`. Nocedal and Wright, Numerical Optimization, section 4.3.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._linalg.krylov_trs import Candidate
from riemax._linalg.tridiagonal import unit_norm

# The bracket of t spans a factor of at most 1 / eps^2, which nine bisections of its logarithm cut to 1.15. A Newton
# step then takes the relative error from e to at most 1.5 e^2.
_BISECTIONS = 9
_NEWTON_STEPS = 5
_REFINEMENTS = 2  # They make up for eigenvectors that are wrong by about a hundred ulps.


class Spectrum(NamedTuple):
    """The eigenvalues are `first + above`. Kept apart, `above[0]` stays exactly 0 however the compiler rounds."""

    vectors: Array
    first: Array
    above: Array
    norm: Array
    rayleigh: Array  # The quotient of the first eigenvector: its error is the square of that vector's.
    lowest: Array  # A lower bound on the eigenvalues.

    def scaled(self, factor: Array) -> "Spectrum":
        return Spectrum(self.vectors, *(factor * value for value in self[1:]))


def decompose(a: Array, rounding: float) -> Spectrum:
    """The spectrum of a symmetric matrix of size about 1. Its `lowest` holds to within `rounding` times its norm.

    A GPU's eigensolver is Jacobi's method, which is less accurate than LAPACK's. So the bound is not taken from it, but
    from the highest of a few shifts at which a Cholesky factorisation succeeds.
    """
    vectors, values = lax.linalg.eigh(a, symmetrize_input=False)
    z, norm = vectors[:, 0], jnp.max(abs(values))
    rayleigh = tree.dot(z, a @ z) / tree.dot(z, z)
    slacks = norm * jnp.array([rounding, 4 * rounding, math.sqrt(rounding)], a.dtype)
    definite = lax.map(lambda slack: _is_definite(a - (rayleigh - slack) * jnp.eye(len(a), dtype=a.dtype)), slacks)
    slack = jnp.min(jnp.where(definite | (norm == 0), slacks, jnp.inf))
    return Spectrum(vectors, values[0], values - values[0], norm, rayleigh, rayleigh - (slack - slacks[0]))


def _is_definite(a: Array) -> Array:
    return lax.linalg.cholesky(a, symmetrize_input=False)[-1, -1] > 0


def solve_subproblem(
    product: Callable[[Array], Array], spectrum: Spectrum, b: Array, accuracy: Array, ball: bool
) -> Candidate:
    """Minimise `x'Ax / 2 + b'x` on the unit sphere or ball, for a matrix and gradient of size about 1."""
    q, first, above, norm, rayleigh, lowest = spectrum
    c = b @ q
    size = norm + tree.norm(b)
    size = jnp.where(size == 0, 1, size)

    least = tree.eps(b) ** 2 * size
    t = _secular_root(c, above, jnp.maximum(least, first) if ball else least)
    y = -c / (above + t)
    y = jnp.where(t <= tree.eps(b) * size, _complete(y), y)
    on_boundary = jnp.array(True)
    if ball:
        inside = -c / (above + first)
        on_boundary = ~((first > 0) & (tree.dot(inside, inside) <= 1))
        y, t = tree.where(on_boundary, (y, t), (inside, first))

    def feasible(x: Array) -> Array:
        length = tree.norm(x)
        return jnp.where(on_boundary | (length > 1), x / length, x)

    def refine(_: int, point: tuple[Array, Array]) -> tuple[Array, Array]:
        x, y = point
        gradient = product(x) + b
        mu = jnp.where(on_boundary, tree.dot(x, gradient), 0)
        step = _correction(y, (gradient - mu * x) @ q, above + t, on_boundary, clearance=rayleigh - mu)
        moved = x + q @ step
        # Along flat directions a step may leave the ball, and scaling it back would add more residual than it removed.
        return tree.where(on_boundary | (tree.norm(moved) <= 1), (feasible(moved), y + step), point)

    x, _ = lax.fori_loop(0, _REFINEMENTS, refine, (feasible(q @ y), y))
    hard_case = t <= accuracy * size
    return Candidate(x, on_boundary, lowest, hard_case, norm, jnp.zeros((), "int32"), jnp.array(False))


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
        length = jnp.sum(squares)
        return jnp.where(length > 1, t + (jnp.sqrt(length) - 1) * length / jnp.sum(squares / (above + t)), t)

    # From here up no entry of y exceeds 1, so nothing overflows.
    low = jnp.maximum(jnp.max(abs(c) - above), least)
    low, _ = lax.fori_loop(0, _BISECTIONS, bisect, (low, jnp.maximum(tree.norm(c), low)))
    return lax.fori_loop(0, _NEWTON_STEPS, newton, low)


def _complete(y: Array) -> Array:
    """In the hard case y is too short, and the lowest eigenvector makes up the rest. That adds a residual of t."""
    rest = tree.safe_sqrt(1 - jnp.sum(y[1:] ** 2))
    return jnp.where(jnp.arange(len(y)) == 0, jnp.where(y < 0, -rest, rest), y)


def _correction(y: Array, residual: Array, curvatures: Array, on_boundary: Array, clearance: Array) -> Array:
    """A Newton step, tangent to the sphere, against the residual that errors in the eigenvectors have left.

    The curvatures are raised so that the step is at most sqrt(eps) times y. Its square is then lost in rounding.
    The multiplier may rise by the `clearance` below the spectrum. If that leaves y too short, this is the hard case,
    and the lowest eigenvector makes up the rest.
    """
    residual_norm = unit_norm(residual)[1]
    weights = 1 / jnp.maximum(curvatures, tree.divide(residual_norm, unit_norm(y)[1]) / math.sqrt(tree.eps(y)))
    sensitivity = tree.dot(weights * y, y)
    wanted = jnp.where(on_boundary, tree.divide(tree.dot(weights * y, residual), sensitivity), 0)
    allowed = jnp.maximum(clearance, -residual_norm)  # A larger fall would be rounding, and make the step too long.
    rise = jnp.minimum(wanted, jnp.where(on_boundary, allowed, 0))
    missing = 2 * (wanted - rise) * sensitivity  # From the square of the length.
    extension = jnp.where(missing > 0, jnp.copysign(jnp.sqrt(y[0] ** 2 + missing), y[0]) - y[0], 0)
    return weights * (rise * y - residual) + jnp.where(jnp.arange(len(y)) == 0, extension, 0)
