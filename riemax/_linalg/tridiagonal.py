"""Symmetric tridiagonal matrices: definiteness, shifted solves and the secular equation, each in O(n) sweeps.

Factorisations run from the last row up: then one sweep, storing nothing, tells all about the solution for a right-hand
side along e_1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.tree import Tree


class _Extent(NamedTuple):
    """What a matrix's rows tell of its spectrum, kept up to date so that a question costs no pass over them."""

    norm: Array
    disc_low: Array  # Gershgorin's bounds, on the eigenvalues and on their absolute values.
    disc_size: Array
    least_diag: Array
    diag_sum: Array
    off_sum: Array


class Tridiagonal(NamedTuple):
    """The leading `length` rows of a matrix. Entries past them are zero.

    `off[i]` couples rows i and i + 1. The last one in use is what a Lanczos process leaves over.
    """

    diag: Array
    off: Array
    length: Array
    extent: _Extent

    @classmethod
    def empty(cls, capacity: int, dtype: Any) -> "Tridiagonal":
        zero, rows = jnp.zeros((), dtype), jnp.zeros(capacity, dtype)
        return cls(rows, rows, jnp.zeros((), "int32"), _Extent(zero, zero + jnp.inf, zero, zero + jnp.inf, zero, zero))

    def append(self, above: Array, diag: Array, off: Array) -> "Tridiagonal":
        """One more row, whose entries beside the diagonal are not negative. `above` is the last row's `off`."""
        k, old = self.length, self.extent
        above = jnp.where(k > 0, above, 0)
        diag_sum, off_sum = old.diag_sum + diag, old.off_sum + above
        # The length of a row, and the Rayleigh quotient of a vector of plus and minus ones, are at most the norm.
        norm = jnp.maximum(jnp.sqrt(diag**2 + off**2 + above**2), (abs(diag_sum) + 2 * off_sum) / (k + 1))
        extent = _Extent(
            jnp.maximum(old.norm, norm),
            jnp.minimum(old.disc_low, diag - off - above),
            jnp.maximum(old.disc_size, abs(diag) + off + above),
            jnp.minimum(old.least_diag, diag),
            diag_sum,
            off_sum,
        )
        put = lambda rows, entry: lax.dynamic_update_index_in_dim(rows, entry, k, 0, allow_negative_indices=False)
        return Tridiagonal(put(self.diag, diag), put(self.off, off), k + 1, extent)

    def norm(self) -> Array:
        """From 0.57 to 1 times the spectral norm."""
        return self.extent.norm

    def bracket(self, margin: Any) -> tuple[Array, Array]:
        """A shift more than `margin` below the lowest eigenvalue, and one that is not below it."""
        size = self.extent.disc_size + margin
        return self.extent.disc_low - margin - jnp.where(size > 0, size / 64, tree.eps(size)), self.extent.least_diag


def _shift_down(v: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(v[:1]), v[:-1]])


def _sweep(t: Tridiagonal, step: Callable[[Any, Any], Any], carry: Any, rows: Tree, upward: bool) -> tuple[Any, Tree]:
    """`lax.scan` over the rows in use."""
    length = t.length
    row = lambda i: jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, i, 0, False, allow_negative_indices=False), rows)

    def body(j: Array, loop: tuple[Any, Tree]) -> tuple[Any, Tree]:
        i = length - 1 - j if upward else j
        carry, out = step(loop[0], row(i))
        return carry, jax.tree.map(lambda a, b: lax.dynamic_update_index_in_dim(a, b, i, 0), loop[1], out)

    outputs = jax.tree.map(lambda a: jnp.zeros(len(t.diag), a.dtype), jax.eval_shape(step, carry, row(0))[1])
    return lax.fori_loop(jnp.zeros_like(length), length, body, (carry, outputs))


class Resolvent(NamedTuple):
    """What one sweep tells of `y = (T - shift)^-1 e_1`. The norms mean something only if `definite`."""

    definite: Array
    norm: Array
    left_over: Array


class _Fraction(NamedTuple):
    inverse_pivot: Array
    norm_squared: Array  # Of y from this row down, if y is 1 in this row.
    tail: Array


def resolvent(t: Tridiagonal, shift: Array) -> Resolvent:
    def step(below: _Fraction, row: tuple[Array, Array]) -> tuple[_Fraction, None]:
        diag, off = row
        ratio = off * below.inverse_pivot
        pivot = diag - shift - off * ratio
        # NaN marks a pivot that is not positive, and travels up to the first row.
        inverse = jnp.where(pivot > 0, 1 / pivot, jnp.nan)
        return _Fraction(inverse, 1 + ratio**2 * below.norm_squared, below.tail * off * inverse), None

    zero = jnp.zeros_like(shift)
    top, _ = _sweep(t, step, _Fraction(zero, zero, zero + 1), (t.diag, t.off), upward=True)
    return Resolvent(top.inverse_pivot < jnp.inf, top.inverse_pivot * jnp.sqrt(top.norm_squared), abs(top.tail))


class _Interval(NamedTuple):
    low: Array
    high: Array


def last_true(holds: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The largest number up to `high` for which `holds`, by bisection to rounding; `low` if there is none above it."""

    def halve(i: Array, interval: _Interval) -> _Interval:
        trial = jnp.where(i == 0, interval.high, (interval.low + interval.high) / 2)
        return tree.where(holds(trial), _Interval(trial, interval.high), _Interval(interval.low, trial))

    return lax.fori_loop(0, jnp.finfo(low.dtype).nmant + 4, halve, _Interval(low, high)).low


def multiplier(t: Tridiagonal, gamma: Array, ceiling: Any) -> Array:
    """The largest mu up to `ceiling` for which T - mu is definite and `|gamma (T - mu)^-1 e_1| <= 1`.

    That is the multiplier of the subproblem with gradient `gamma e_1`, in the easy and the hard case alike.
    """

    def fits(mu: Array) -> Array:
        y = resolvent(t, mu)
        return y.definite & ~(abs(gamma) * y.norm > 1)

    low, high = t.bracket(abs(gamma))
    high = jnp.minimum(high, ceiling)
    return last_true(fits, jnp.minimum(low, high), high)


def shifted_solver(t: Tridiagonal, shift: Array) -> Callable[[Tree], Tree]:
    """`v -> (T - shift)^-1 v`, for a shift below the spectrum and any pytree of vectors."""

    def factor(below: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        diag, off = row
        # A pivot that another rounding of the same sweep found barely positive must be positive here too.
        inverse = 1 / jnp.maximum(diag - shift - off * (off * below), floor)
        return inverse, inverse

    floor = tree.eps(shift) * jnp.maximum(tree.eps(shift) * (t.norm() + abs(shift)), tree.eps(shift) ** 2)
    _, inverses = _sweep(t, factor, jnp.zeros_like(shift), (t.diag, t.off), upward=True)

    def substitute(neighbour: Tree, row: tuple[Tree, Array, Array]) -> tuple[Tree, Tree]:
        entry, off, inverse = row
        result = jax.tree.map(lambda a, b: (a - off * b) * inverse, entry, neighbour)
        return result, result

    def solve(v: Tree) -> Tree:
        zero = jax.tree.map(lambda a: jnp.zeros_like(a[0]), v)
        _, y = _sweep(t, substitute, zero, (v, t.off, inverses), upward=True)
        return _sweep(t, substitute, zero, (y, _shift_down(t.off) * inverses, jnp.ones_like(inverses)), upward=False)[1]

    return solve


def unit_norm(v: Array) -> tuple[Array, Array]:
    """v normalised, and its norm, without overflow or underflow in the squares. Zero stays zero."""
    size = jnp.max(abs(v), 0)
    v = v / jnp.where(size > 0, size, 1)
    length = jnp.sqrt(jnp.sum(v * v, 0))
    return v / jnp.where(size > 0, length, 1), size * length


def step_to_sphere(x: Array, direction: Array) -> Array:
    """The smallest tau, in absolute value, for which `x + tau direction` has norm 1. The direction has norm 1."""
    along, room = jnp.sum(x * direction, 0), 1 - jnp.sum(x * x, 0)
    root = tree.safe_sqrt(along**2 + room)
    return jnp.where(root > 0, room / (along + jnp.where(along < 0, -root, root)), -along)
