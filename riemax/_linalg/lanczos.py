"""The Lanczos process in bounded memory.

Vectors are not reorthogonalised. The three-term recurrence still holds to rounding, and residuals and bounds rest on
that alone. The first vectors are stored; a solve that needs later ones runs the recurrence again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._linalg.tridiagonal import Tridiagonal, resolvent, shifted_solver, unit_norm

Product = Callable[[Array], Array]
SHIFT_ULPS = 4  # Of the norm: how far rounding moves an eigenvalue of T.

_STORED_ENTRIES = 2**21  # Past this, filling a buffer costs more than a second pass with a sparse matrix.
_FEWEST_STORED, _MOST_STORED = 16, 384  # Fewer do not repay a write at every step: keep the start alone.
_MANY_STEPS = 30_000  # Room for more would slow down every solve with a small matrix.
# A check costs O(steps), so it comes after every further share of them: the dearer a product, the smaller the share.
_FEWEST_CHECKS, _ENTRIES_PER_CHECK = 16, 2**14


class Budget(NamedTuple):
    """Static bounds on one Lanczos process."""

    steps: int
    vectors: int
    checks: int  # While the number of steps doubles, roughly.


def budget(n: int, steps: int | None = None, vectors: int | None = None, work: int = 0) -> Budget:
    """The bounds for vectors of length n, and a product that reads `work` entries."""
    # Without reorthogonalisation an ill-conditioned matrix needs many more than n steps.
    steps = steps or min(200 + 200 * n, max(n, _MANY_STEPS))
    room = _STORED_ENTRIES // n
    vectors = vectors or (min(_MOST_STORED, 2 * n, room) if room >= _FEWEST_STORED else 1)
    return Budget(max(steps, 2), min(vectors, steps), max(_FEWEST_CHECKS, work // _ENTRIES_PER_CHECK))


class _Recurrence(NamedTuple):
    """The last Lanczos vector, and the next one times its norm `off`: so held, XLA updates both in place."""

    previous: Array
    following: Array
    off: Array
    solved: Array | None = None  # `following` after the preconditioner, if there is one.


def _measured(previous: Array, w: Array, solve: Product | None) -> _Recurrence:
    solved = None if solve is None else solve(w)
    return _Recurrence(previous, w, tree.safe_sqrt(tree.dot(w, w if solved is None else solved)), solved)


def _recur(product: Product, r: _Recurrence, solve: Product | None = None) -> tuple[_Recurrence, Array]:
    v, inverse = r.following if r.solved is None else r.solved, tree.divide(1, r.off)
    w = product(v) * inverse - r.off * r.previous
    diag = tree.dot(v, w) * inverse
    # Depending on `diag` puts this after the last read of `previous`, whose memory it takes.
    current = r.following * (inverse + 0 * diag)
    return _measured(current, w - diag * current, solve), diag


class Krylov(NamedTuple):
    """A Krylov space: the matrix in its Lanczos basis, and the first and last vectors of that basis."""

    t: Tridiagonal
    stored: Array
    recurrence: _Recurrence

    @property
    def steps(self) -> Any:
        return self.t.length


def begin(start: Array, limits: Budget, solve: Product | None = None) -> Krylov:
    """The space before any step. Given `solve`, the inverse of a definite P, T will be that of P^-1/2 A P^-1/2."""
    recurrence = _measured(jnp.zeros_like(start), start, solve)
    rows = jnp.zeros((limits.vectors + 1, len(start)), start.dtype)
    stored = rows if limits.vectors > 1 else tree.divide(start, recurrence.off)[None]
    return Krylov(Tridiagonal.empty(limits.steps, start.dtype), stored, recurrence)


class Growth(NamedTuple):
    """A space, and what the last check made of it."""

    space: Krylov
    done: Any
    finding: Any


def grow(
    product: Product,
    growth: Growth,
    limits: Budget,
    check: Callable[[Tridiagonal], tuple[Array, Any]],
    solve: Product | None = None,
) -> Growth:
    """Extend a space until `check(T)`, which returns `(done, finding)`, is content, or no further step is possible."""

    def extend(space: Krylov) -> Krylov:
        (t, stored, before), k = space, space.steps
        recurrence, diag = _recur(product, before, solve)
        if limits.vectors > 1:
            # The row past the last takes the vectors that are not kept.
            stored = lax.dynamic_update_index_in_dim(stored, recurrence.previous, jnp.minimum(k, limits.vectors), 0)
        return Krylov(t.append(before.off, diag, recurrence.off), stored, recurrence)

    def extend_and_check(growth: Growth) -> Growth:
        k = growth.space.steps
        until = jnp.minimum(k + jnp.maximum(2 * _FEWEST_CHECKS // limits.checks, k // limits.checks), limits.steps)
        breakdown = tree.eps(growth.space.stored) ** 0.5 * growth.space.t.norm()
        going = lambda s: (s.steps == k) | ((s.steps < until) & (s.recurrence.off > breakdown))
        space = lax.while_loop(going, extend, growth.space)
        return Growth(space, *check(space.t))

    unfinished = lambda g: ~g.done & (g.space.recurrence.off > 0) & (g.space.steps < limits.steps)
    return lax.while_loop(unfinished, extend_and_check, growth._replace(done=jnp.asarray(growth.done)))


class Shifted(NamedTuple):
    """The solution of `(A - shift) x = q` in the Krylov space of the unit vector q, and how it moves with the shift."""

    x: Array
    direction: Array  # (A - shift)^-1 x, normalised. Just below the spectrum, it is the lowest eigenvector.
    growth: Array  # The norm of that for a unit x.
    left_over: Array  # The residual that `direction` has outside the space.
    products: Array


class _Elimination(NamedTuple):
    """Gaussian elimination of `T - shift` down to some row, with its back-substitution kept up in the full space."""

    x: Array
    first: Array  # The coordinate of x along the first Lanczos vector.
    coupled: Array  # The solution for the last Lanczos vector, times the entry that couples it to the next.
    right_side: Array  # Of the next row. It is the norm of the residual, up to sign.
    correction: Array  # Of the next pivot.


class _SecondPass(NamedTuple):
    recurrence: _Recurrence
    elimination: _Elimination
    derivative: _Elimination  # In the shift.
    rows: Array


def _eliminate_stored(space: Krylov, shift: Array, rows: Array) -> tuple[_Elimination, _Elimination, Array]:
    """The elimination of the first rows, from stored vectors; its derivative in the shift, times a unit; that unit."""
    t, m = space.t, max(len(space.stored) - 1, 1)
    leading = t._replace(diag=t.diag[:m], off=t.off[:m], length=rows)
    solve, index = shifted_solver(leading, shift), jnp.arange(m)
    coupling = jnp.where(index == rows - 1, leading.off, 0)

    def iterate(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Any, Array]]:
        solved = solve(pair)
        unit = 1 / jnp.maximum(jnp.max(abs(solved[0])), 1)  # Two solves next to an eigenvalue could overflow.
        return (unit * solved[0], unit * solved[1]), (solved, unit)

    _, ((xs, coupled), units) = lax.scan(iterate, ((index == 0).astype(coupling.dtype), coupling), length=2)
    vectors = jnp.concatenate([xs, coupled]) @ space.stored[:m]
    value, derivative = (
        _Elimination(vectors[i], xs[i, 0], vectors[2 + i], -tree.dot(coupling, xs[i]), tree.dot(coupling, coupled[i]))
        for i in range(2)
    )
    return value._replace(right_side=jnp.where(rows == 0, 1, value.right_side)), derivative, units[0]


def clear_of_spectrum(space: Krylov, shift: Array) -> Array:
    """The shift, lowered by a few ulps if the T of a second pass could have an eigenvalue below it."""
    margin = SHIFT_ULPS * tree.eps(shift) * space.t.norm()
    safe = (space.steps < len(space.stored)) | resolvent(space.t, shift + margin).definite
    return jnp.where(safe, shift, shift - margin)


def solve_shifted(product: Product, space: Krylov, shift: Array, target: Array, skip: Any = False) -> Shifted:
    """Solve for a shift below the spectrum of T. With `skip`, no product is taken and the answer may mean nothing.

    Past the stored vectors the recurrence runs again. It magnifies any difference in rounding, so this second pass
    may not repeat the first. It therefore uses its own coefficients, and runs until its own residual is at most
    `target` times the norm of x.
    """
    m, eps = max(len(space.stored) - 1, 1), tree.eps(shift)
    all_stored = space.steps <= m
    rows = jnp.where(all_stored, space.steps, m - 1)
    elimination, derivative, unit = _eliminate_stored(space, shift, rows)
    least_pivot = eps**2 * jnp.maximum(space.t.norm() + abs(shift), eps)

    def next_row(s: _SecondPass) -> _SecondPass:
        recurrence, diag = _recur(product, s.recurrence)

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

        elimination, derivative = jax.jvp(eliminate, (s.elimination, shift), (s.derivative, unit))
        return _SecondPass(recurrence, elimination, derivative, s.rows + 1)

    previous, off = (space.stored[m - 2], space.t.off[m - 2]) if m > 1 else (0 * space.stored[0], jnp.ones_like(shift))
    first = _SecondPass(_Recurrence(previous, off * space.stored[m - 1], off), elimination, derivative, rows)

    most_rows = jnp.where(skip | all_stored, 0, 2 * space.steps)
    length = lambda s: jnp.sqrt(s.derivative.first) * lax.rsqrt(unit)  # Of x, since `first` is q'(A - shift)^-1 q.
    going = lambda s: (s.rows < most_rows) & ~(abs(s.elimination.right_side) <= target * length(s))
    last = lax.while_loop(going, next_row, first)

    direction, size = unit_norm(last.derivative.x)
    growth = tree.divide(size, unit * unit_norm(last.elimination.x)[1])
    left_over = tree.divide(abs(last.derivative.right_side), size)
    return Shifted(last.elimination.x, direction, growth, left_over, last.rows - rows)
