"""The solution of `(A - shift) x = q` in the Krylov space of the unit vector q.

It is `Q (T - shift)^-1 e_1`, for the Lanczos vectors Q. Gaussian elimination gives it a vector at a
time, so those that were not stored can be used as they are computed again. This is the direct
Lanczos method of Saad, Iterative Methods for Sparse Linear Systems, section 6.7.1.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._linalg.krylov.lanczos import SHIFT_ULPS, Krylov, Recurrence, SymmetricMap
from riemax._linalg.krylov.tridiagonal import resolvent, shifted_solver
from riemax._linalg.matrix import unit_norm


class Shifted(NamedTuple):
    """The solution x, and how it moves with the shift."""

    x: Array
    direction: Array  # (A - shift)^-1 x, normalised. Just below the spectrum, an eigenvector.
    growth: Array  # The norm of that for a unit x.
    left_over: Array  # The residual that `direction` has outside the space.
    products: Array


class _Elimination(NamedTuple):
    """The elimination of `T - shift` down to some row."""

    x: Array
    first: Array  # The coordinate of x along q.
    coupled: Array  # The solution for the last Lanczos vector, times the `off` that follows it.
    right_side: Array  # Of the next row. It is the norm of the residual, up to sign.
    correction: Array  # Of the next pivot.


class _SecondPass(NamedTuple):
    recurrence: Recurrence
    elimination: _Elimination
    derivative: _Elimination  # In the shift.
    rows: Array


def clear_of_spectrum(space: Krylov, shift: Array) -> Array:
    """The shift, lowered a few ulps if the T of a second pass could have an eigenvalue below it."""
    margin = SHIFT_ULPS * tree.eps(shift) * space.t.norm()
    safe = (space.steps < len(space.stored)) | resolvent(space.t, shift + margin).definite
    return jnp.where(safe, shift, shift - margin)


def solve_shifted(
    a: SymmetricMap, space: Krylov, shift: Array, target: Array, skip: Any = False
) -> Shifted:
    """Solve for a shift below the spectrum of T. With `skip`, the answer may mean nothing.

    The recurrence magnifies any difference in rounding, so a second pass may not repeat the first.
    It therefore uses its own coefficients, and runs until its own residual is at most `target`
    times the norm of x.
    """
    kept, eps = max(len(space.stored) - 1, 1), tree.eps(shift)
    all_stored = space.steps <= kept
    rows = jnp.where(all_stored, space.steps, kept - 1)
    elimination, derivative, unit = _eliminate_stored(space, shift, rows)
    least_pivot = eps**2 * jnp.maximum(space.t.norm() + abs(shift), eps)

    def next_row(old: _SecondPass) -> _SecondPass:
        recurrence, diag = old.recurrence.advance(a)

        def eliminate(e: _Elimination, shift: Array) -> _Elimination:
            pivot = diag - shift - e.correction
            inverse = 1 / jnp.where(abs(pivot) < least_pivot, least_pivot, pivot)
            w, off = (recurrence.previous - e.coupled) * inverse, recurrence.off
            return _Elimination(
                x=e.x + e.right_side * w,
                first=e.first + e.right_side**2 * inverse,
                coupled=off * w,
                right_side=-off * e.right_side * inverse,
                correction=off**2 * inverse,
            )

        elimination, derivative = jax.jvp(
            eliminate, (old.elimination, shift), (old.derivative, unit)
        )
        return _SecondPass(recurrence, elimination, derivative, old.rows + 1)

    most_rows = jnp.where(skip | all_stored, 0, 2 * space.steps)

    def unfinished(state: _SecondPass) -> Array:
        # `first` is q'(A - shift)^-1 q, so its derivative is the squared norm of x.
        length = jnp.sqrt(state.derivative.first) * lax.rsqrt(unit)
        solved = abs(state.elimination.right_side) <= target * length
        return (state.rows < most_rows) & ~solved

    first = _SecondPass(_last_stored(space, kept), elimination, derivative, rows)
    last = lax.while_loop(unfinished, next_row, first)

    direction, size = unit_norm(last.derivative.x)
    return Shifted(
        x=last.elimination.x,
        direction=direction,
        growth=tree.divide(size, unit * unit_norm(last.elimination.x)[1]),
        left_over=tree.divide(abs(last.derivative.right_side), size),
        products=last.rows - rows,
    )


def _last_stored(space: Krylov, kept: int) -> Recurrence:
    """The recurrence just before it gave the last stored vector."""
    if kept > 1:
        previous, off = space.stored[kept - 2], space.t.off[kept - 2]
    else:
        previous, off = 0 * space.stored[0], jnp.ones((), space.stored.dtype)
    return Recurrence(previous, off * space.stored[kept - 1], off)


def _eliminate_stored(
    space: Krylov, shift: Array, rows: Array
) -> tuple[_Elimination, _Elimination, Array]:
    """The first rows' elimination, its derivative in the shift times a unit, and that unit."""
    t, kept = space.t, max(len(space.stored) - 1, 1)
    leading = t._replace(diag=t.diag[:kept], off=t.off[:kept], length=rows)
    solve, index = shifted_solver(leading, shift), jnp.arange(kept)
    coupling = jnp.where(index == rows - 1, leading.off, 0)

    def solve_again(pair: tuple[Array, Array], _: None) -> tuple[Any, Any]:
        solved = solve(pair)
        # Two solves next to an eigenvalue could overflow.
        unit = 1 / jnp.maximum(jnp.max(abs(solved[0])), 1)
        return (unit * solved[0], unit * solved[1]), (solved, unit)

    e_1 = (index == 0).astype(coupling.dtype)
    _, ((xs, coupled), units) = lax.scan(solve_again, (e_1, coupling), length=2)
    # Cutting off the extra row would copy the others.
    coordinates = jnp.pad(jnp.concatenate([xs, coupled]), [(0, 0), (0, len(space.stored) - kept)])
    vectors = coordinates @ space.stored

    def after(solves: int) -> _Elimination:
        return _Elimination(
            x=vectors[solves - 1],
            first=xs[solves - 1, 0],
            coupled=vectors[solves + 1],
            right_side=-tree.dot(coupling, xs[solves - 1]),
            correction=tree.dot(coupling, coupled[solves - 1]),
        )

    value, derivative = after(1), after(2)
    right_side = jnp.where(rows == 0, 1, value.right_side)
    return value._replace(right_side=right_side), derivative, units[0]
