"""Dense subproblems in a fixed number of steps, and without eigenvectors.

Reduce A to a tridiagonal T, and b to c. Write `R = (T - mu)^-1` and `x = -R c`. The multiplier is
the largest mu for which `T - mu` is definite and `|x| <= 1`; in the ball it is also at most 0. That
covers the easy and the hard case alike. One sweep over the rows tests a shift and stores nothing,
so bisection is cheap. The last step, onto the sphere, is that of Moré and Sorensen, *Computing a
trust region step* (1983).

Vectors have the axes of their batch last, and every operation is elementwise along them.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemax._core import tree
from riemax._jax.control import by_platform
from riemax._linalg.householder import Reduction, reduce_by_lapack, reduce_in_lanes
from riemax._linalg.matrix import unit_norm
from riemax._linalg.trust_region.candidate import Candidate


class Schedule(NamedTuple):
    """How to arrange the work. It changes the speed, and only the rounding of the answer."""

    reduce: Callable[[Array], Reduction]
    unroll: int  # The rows in one trip of a loop. More save launches, and take longer to compile.
    bits: int  # Of the multiplier, that a sweep settles by trying `2**bits - 1` shifts at once.


def on_cpu(n: int) -> Schedule:
    """Beyond a few rows, LAPACK is faster than XLA's code for all lanes."""
    return Schedule(reduce_in_lanes, n, 1) if n <= 8 else Schedule(reduce_by_lapack, 1, 1)


def on_accelerator(n: int) -> Schedule:
    """A sweep that takes several launches tries more shifts, so that fewer sweeps are needed."""
    return Schedule(reduce_in_lanes, 16, 1 if n <= 16 else 4)


def solve_by_reduction(a: Array, scale: Array, b: Array, accuracy: Array, ball: bool) -> Candidate:
    """For the matrix `a / scale`, with a power of 2 as the scale. A shared a is reduced once."""

    def solve(schedule: Schedule) -> Candidate:
        reduction = schedule.reduce(a)
        c = reduction.times_q(b, True)
        rows = _Rows(reduction.diag / scale, reduction.off / scale, c)
        found = _solve_tridiagonal(rows, accuracy, ball, schedule.unroll, schedule.bits)
        x = reduction.times_q(found.x, False)
        length = jnp.sqrt(jnp.sum(x * x, 0))
        return found._replace(x=x / jnp.where(found.on_boundary | (length > 1), length, 1))

    return by_platform(lambda: solve(on_cpu(len(b))), lambda: solve(on_accelerator(len(b))))


class _Rows(NamedTuple):
    diag: Array
    off: Array  # `off[i]` couples rows i - 1 and i, and `off[0]` is 0.
    c: Array


def _solve_tridiagonal(
    rows: _Rows, accuracy: Array, ball: bool, unroll: int, bits: int
) -> Candidate:
    diag, off, c = rows
    is_feasible = lambda mu: _is_feasible(rows, mu, unroll) & (mu <= 0 if ball else True)
    mu = last_float(is_feasible, c[0], bits, unroll=max(unroll // len(c), 1))
    on_boundary = (mu < 0) | (not ball)

    # Two steps of inverse iteration give the lowest eigenvector z. Dropping its small entries in
    # between costs at most a quarter of its square, and leaves exact zeros in other blocks of T.
    factors = _Factors.of(rows, mu, unroll)
    x, z = factors.solve(-c, factors.signs)
    z = unit_norm(z)[0]
    w, z = factors.solve(x, jnp.where(4 * len(z) * z * z > 1, z, 0))
    (w, growth_w), (z, growth_z) = unit_norm(w), unit_norm(z)

    # x reaches the sphere along w, which is how it changes with mu, or in the hard case along z:
    # whichever adds less to the gap.
    along_w, along_z = step_to_sphere(x, w), step_to_sphere(x, z)
    rise = along_w / growth_w
    errors = rise * along_w + jnp.maximum(rise - factors.clearance, 0), abs(along_z) / growth_z
    error_w, error_z = (jnp.where(jnp.isnan(error), jnp.inf, error) for error in errors)
    step = jnp.where(error_w <= error_z, along_w * w, along_z * z)

    norm = jnp.sqrt(jnp.max(diag**2 + off**2 + _next(off) ** 2, 0))
    size = norm + unit_norm(c)[1]
    return Candidate(
        x=jnp.where(on_boundary & jnp.isfinite(step), x + step, x),
        on_boundary=on_boundary,
        lowest=mu + factors.clearance,
        hard_case=(accuracy * size * growth_z >= 1) | (size == 0),
        norm=norm,
        products=jnp.zeros_like(mu, "int32"),
        exhausted=jnp.zeros_like(mu, bool),
    )


def _rounded(product: Array) -> Array:
    """Keeps the compiler from fusing a product with the sum that takes it.

    Near the hard case, rounding decides whether a shift is feasible. So the final factorisation
    must repeat the search's to the bit, and a fused operation in one of them would round otherwise.
    """
    largest = jnp.finfo(product.dtype).max
    return jnp.where(product > largest, largest, product)


class _Pivot(NamedTuple):
    """A row of `T - mu = L D L'`. NaN marks a pivot that is not positive, and all after it."""

    ratio: Array  # The entry of L.
    inverse: Array  # Of the entry of D.
    weight: Array  # The sum of the squares in this row of the inverse of L.
    inverse_weight: Array

    def next(self, row: _Rows, mu: Array) -> "_Pivot":
        ratio = row.off * self.inverse
        pivot = row.diag - mu - _rounded(row.off * ratio)
        weight = 1 + _rounded(self.weight * ratio * ratio)
        least = jnp.finfo(mu.dtype).tiny ** 0.5  # Solves with a smaller one could overflow.
        both = 1 / jnp.where(pivot > least, pivot * weight, jnp.nan)  # One division serves two.
        return _Pivot(ratio, both * weight, weight, both * pivot)


def _is_feasible(rows: _Rows, mu: Array, unroll: int) -> Array:
    """Whether `T - mu` is definite and `|x| <= 1`.

    Back substitution would give the entries of x up to row i from `x[i]`. The sum of their squares
    is `rest + weight (offset + e)^2`, where e is the part of `x[i]` that later rows contribute.
    """

    def step(carry: Any, row: _Rows) -> tuple[Any, None]:
        above, y, offset, rest = carry
        here = above.next(row, mu)
        y = row.c - _rounded(here.ratio * y)
        share = above.weight * offset * here.inverse_weight
        return (here, y, y * here.inverse - share * here.ratio, rest + share * offset), None

    zero = jnp.zeros_like(mu)
    first = _Pivot(zero, zero, zero, zero), zero, zero, zero
    (last, _, offset, rest), _ = lax.scan(step, first, rows, unroll=unroll)
    return rest + last.weight * offset**2 <= 1


def last_float(
    holds: Callable[[Array], Array], like: Array, bits: int = 1, unroll: int = 1
) -> Array:
    """The largest floating-point number for which `holds`, if it does for all below it.

    The search is for its rank among all such numbers, so a small one gets all its digits too.
    """
    width = jnp.finfo(like.dtype).bits
    integer: Any = np.dtype(f"uint{width}").type
    sign = integer(2 ** (width - 1))

    def number(rank: Array) -> Array:
        return lax.bitcast_convert_type(jnp.where(rank >= sign, rank - sign, ~rank), like.dtype)

    def settle(rank: Array, place: Array) -> tuple[Array, None]:
        digits = 1 + lax.broadcasted_iota(integer, (2**bits - 1, *[1] * rank.ndim), 0)
        trials = rank + (digits << place)
        return jnp.where(holds(number(trials)), trials, rank).max(0), None

    places = jnp.asarray(np.arange(0, width, bits)[::-1], integer)
    return number(lax.scan(settle, jnp.zeros_like(like, integer), places, unroll=unroll)[0])


class _Factors(NamedTuple):
    """`T - mu = L D L'`."""

    ratios: Array
    inverse_pivots: Array
    signs: Array  # Those of the lowest eigenvector, by the theorem of Perron and Frobenius.
    clearance: Array  # `1 / trace(R)`. The spectrum begins at least this far above mu.
    unroll: int

    @classmethod
    def of(cls, rows: _Rows, mu: Array, unroll: int) -> "_Factors":
        def step(carry: Any, row: _Rows) -> tuple[Any, Any]:
            above, sign, trace = carry
            here, sign = above.next(row, mu), jnp.where(row.off > 0, -sign, sign)
            trace += here.weight * here.inverse
            return (here, sign, trace), (here.ratio, here.inverse, sign)

        zero = jnp.zeros_like(mu)
        first = _Pivot(zero, zero, zero, zero), zero + 1, zero
        (_, _, trace), (ratios, inverses, signs) = lax.scan(step, first, rows, unroll=unroll)
        return cls(ratios, inverses, signs, 1 / trace, unroll)

    def solve(self, u: Array, v: Array) -> Array:
        """R u and R v, stacked."""

        def substitute(last: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            entry = row[0] - _rounded(row[1] * last)
            return entry, entry

        both = jnp.stack([u, v], 1)
        sweep = functools.partial(lax.scan, substitute, jnp.zeros_like(both[0]), unroll=self.unroll)
        both = _rounded(sweep((both, self.ratios))[1] * self.inverse_pivots[:, None])
        return sweep((both, _next(self.ratios)), reverse=True)[1].swapaxes(0, 1)


def _next(off: Array) -> Array:
    """What couples each row to the one after it."""
    return jnp.roll(off, -1, 0)


def step_to_sphere(x: Array, direction: Array) -> Array:
    """The shortest step along a unit vector that gives x the norm 1. NaN if there is none."""
    room, along = 1 - jnp.sum(x * x, 0), jnp.sum(x * direction, 0)
    return tree.divide(room, along + jnp.copysign(jnp.sqrt(along**2 + room), along))
