"""Symmetric tridiagonal matrices: definiteness and shifted solves, each in O(n) sweeps.

Factorisations run from the last row up. Then one sweep, which stores nothing, tells all about the
solution for a right-hand side along e_1.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.tree import Tree
from riemax._jax.control import by_platform

# On an accelerator: the rows of a sweep that one kernel takes, and the bits that one round of a
# search gains by trying 2 to that power of numbers at once.
_ROWS_PER_TRIP, _BITS_PER_ROUND = 16, 7


class _Bounds(NamedTuple):
    """What the rows tell of the spectrum, kept up to date so that a question takes no sweep."""

    norm: Array
    disc_low: Array  # Gershgorin's bound on the eigenvalues.
    disc_size: Array  # And that on their absolute values.
    diag_entry: Array  # The least that is known. The lowest eigenvalue is no larger.
    diag_sum: Array
    off_sum: Array


class Tridiagonal(NamedTuple):
    """The leading `length` rows of a matrix. Entries past them are zero.

    `off[i]` couples rows i and i + 1. The last one in use is what a Lanczos process leaves over.
    """

    diag: Array
    off: Array
    length: Array
    bounds: _Bounds

    @classmethod
    def empty(cls, capacity: int, dtype: Any) -> "Tridiagonal":
        zero, rows = jnp.zeros((), dtype), jnp.zeros(capacity, dtype)
        bounds = _Bounds(zero, zero + jnp.inf, zero, zero + jnp.inf, zero, zero)
        return cls(rows, rows, jnp.zeros((), "int32"), bounds)

    def append(self, above: Array, diag: Array, off: Array) -> "Tridiagonal":
        """One more row. `above` is the last row's `off`, and neither is negative."""
        k, old = self.length, self.bounds
        above = jnp.where(k > 0, above, 0)
        diag_sum, off_sum = old.diag_sum + diag, old.off_sum + above
        # Both are at most the norm. The second is the Rayleigh quotient of a vector of signs.
        row_length = jnp.sqrt(diag**2 + off**2 + above**2)
        quotient = (abs(diag_sum) + 2 * off_sum) / (k + 1)
        bounds = _Bounds(
            norm=jnp.maximum(old.norm, jnp.maximum(row_length, quotient)),
            disc_low=jnp.minimum(old.disc_low, diag - off - above),
            disc_size=jnp.maximum(old.disc_size, abs(diag) + off + above),
            diag_entry=jnp.minimum(old.diag_entry, diag),
            diag_sum=diag_sum,
            off_sum=off_sum,
        )

        def put(rows: Array, entry: Array) -> Array:
            return lax.dynamic_update_index_in_dim(rows, entry, k, 0, allow_negative_indices=False)

        return Tridiagonal(put(self.diag, diag), put(self.off, off), k + 1, bounds)

    def negated(self) -> "Tridiagonal":
        """A matrix with the opposite eigenvalues. The signs of `off` do not affect them."""
        old = self.bounds
        bounds = old._replace(
            disc_low=-old.disc_size, diag_entry=-old.diag_entry, diag_sum=-old.diag_sum
        )
        return self._replace(diag=-self.diag, bounds=bounds)

    def norm(self) -> Array:
        """From 0.57 to 1 times the spectral norm."""
        return self.bounds.norm

    def bracket(self, margin: Any) -> tuple[Array, Array]:
        """A shift more than `margin` below the lowest eigenvalue, and one that is not below it."""
        size = self.bounds.disc_size + margin
        clearance = jnp.where(size > 0, size / 64, tree.eps(size))
        return self.bounds.disc_low - margin - clearance, self.bounds.diag_entry


def _sweep(
    t: Tridiagonal, step: Callable[[Any, Any], Any], carry: Any, rows: Tree, upward: bool
) -> tuple[Any, Tree]:
    """`lax.scan` over the rows in use."""

    def row(i: Any) -> Tree:
        read = lambda a: lax.dynamic_index_in_dim(a, i, 0, False, allow_negative_indices=False)
        return jax.tree.map(read, rows)

    def one_row(j: Array, loop: tuple[Any, Tree]) -> tuple[Any, Tree]:
        i = t.length - 1 - j if upward else j
        carry, output = step(loop[0], row(i))
        write = lambda outputs, entry: lax.dynamic_update_index_in_dim(outputs, entry, i, 0)
        return carry, jax.tree.map(write, loop[1], output)

    def one_block(block: Array, loop: tuple[Any, Tree]) -> tuple[Any, Tree]:
        j = block * _ROWS_PER_TRIP + jnp.arange(_ROWS_PER_TRIP, dtype=block.dtype)
        i = jnp.where(j < t.length, t.length - 1 - j if upward else j, len(t.diag))

        def step_if_in_use(carry: Any, i: Array) -> tuple[Any, Tree]:
            new, output = step(carry, row(i))
            return tree.where(i < len(t.diag), new, carry), output

        carry, output = lax.scan(step_if_in_use, loop[0], i, unroll=True)
        write = lambda outputs, entries: outputs.at[i].set(entries, mode="drop")
        return carry, jax.tree.map(write, loop[1], output)

    _, like = jax.eval_shape(step, carry, row(0))
    outputs = jax.tree.map(lambda a: jnp.zeros(len(t.diag), a.dtype), like)
    zero, blocks = jnp.zeros_like(t.length), -(-t.length // _ROWS_PER_TRIP)
    by_rows = functools.partial(lax.fori_loop, zero, t.length, one_row)
    by_blocks = functools.partial(lax.fori_loop, zero, blocks, one_block)
    return by_platform(by_rows, by_blocks, (carry, outputs))


class Resolvent(NamedTuple):
    """What one sweep tells of `y = (T - shift)^-1 e_1`. The norms hold only if `definite`."""

    definite: Array
    norm: Array
    left_over: Array  # The last entry of y times the last `off`: the residual in the full space.


class _Fraction(NamedTuple):
    inverse_pivot: Array
    norm_squared: Array  # Of y from this row down, if y is 1 in this row.
    tail: Array


@jax.jit  # It has many callers, and is traced once for them all.
def resolvent(t: Tridiagonal, shift: Array) -> Resolvent:
    def step(below: _Fraction, row: tuple[Array, Array]) -> tuple[_Fraction, None]:
        diag, off = row
        ratio = off * below.inverse_pivot
        pivot = diag - shift - off * ratio
        # NaN marks a pivot that is not positive, and travels up to the first row.
        inverse = jnp.where(pivot > 0, 1 / pivot, jnp.nan)
        norm_squared = 1 + ratio**2 * below.norm_squared
        return _Fraction(inverse, norm_squared, below.tail * off * inverse), None

    zero = jnp.zeros_like(shift)
    top, _ = _sweep(t, step, _Fraction(zero, zero, zero + 1), (t.diag, t.off), upward=True)
    norm = top.inverse_pivot * jnp.sqrt(top.norm_squared)
    return Resolvent(top.inverse_pivot < jnp.inf, norm, abs(top.tail))


def last_true(holds: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The largest number up to `high` for which `holds`, or else `low`, to rounding."""
    bits = jnp.finfo(low.dtype).nmant + 3
    holds = jax.jit(holds)  # It is traced once for both searches.

    def halve(i: Array, interval: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = interval
        trial = jnp.where(i == 0, high, (low + high) / 2)
        return tree.where(holds(trial), (trial, high), (low, trial))

    def divide(_: Array, interval: tuple[Array, Array]) -> tuple[Array, Array]:
        trials = jnp.linspace(*interval, 2**_BITS_PER_ROUND + 1, dtype=low.dtype)
        index = jnp.arange(len(trials), dtype="int32")
        last = jnp.max(jnp.where(jax.vmap(holds)(trials), index, 0))
        return trials[last], trials[jnp.minimum(last + 1, len(trials) - 1)]

    bisection = functools.partial(lax.fori_loop, 0, bits + 1, halve)
    multisection = functools.partial(lax.fori_loop, 0, -(-bits // _BITS_PER_ROUND), divide)
    return by_platform(bisection, multisection, (low, high))[0]


def shifted_solver(t: Tridiagonal, shift: Array) -> Callable[[Tree], Tree]:
    """`v -> (T - shift)^-1 v`, for a shift below the spectrum and any pytree of vectors."""
    eps = tree.eps(shift)
    # A pivot that another rounding of this sweep found barely positive must be positive here too.
    least_pivot = eps * jnp.maximum(eps * (t.norm() + abs(shift)), eps**2)

    def factor(below: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        diag, off = row
        inverse = 1 / jnp.maximum(diag - shift - off * (off * below), least_pivot)
        return inverse, inverse

    _, inverses = _sweep(t, factor, jnp.zeros_like(shift), (t.diag, t.off), upward=True)

    def substitute(neighbour: Tree, row: tuple[Tree, Array, Array]) -> tuple[Tree, Tree]:
        entry, off, inverse = row
        result = jax.tree.map(lambda a, b: (a - off * b) * inverse, entry, neighbour)
        return result, result

    def solve(v: Tree) -> Tree:
        zero = jax.tree.map(lambda a: jnp.zeros_like(a[0]), v)
        _, y = _sweep(t, substitute, zero, (v, t.off, inverses), upward=True)
        above = jnp.concatenate([jnp.zeros_like(t.off[:1]), t.off[:-1]])
        rows = y, above * inverses, jnp.ones_like(inverses)
        return _sweep(t, substitute, zero, rows, upward=False)[1]

    return solve
