"""The Lanczos process in bounded memory, and a lower bound on the spectrum from a random start.

Vectors are not reorthogonalised. The three-term recurrence still holds to rounding, and residuals and the bound rest
on that alone. The first vectors are stored; a combination that needs later ones runs the recurrence again.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._linalg.tridiagonal import Tridiagonal, last_true, resolvent, shifted_solver, unit_norm

Product = Callable[[Array], Array]

FAILURE_PROBABILITY = 1e-6
_CHECK_INTERVAL = 16  # A check costs O(steps), so it comes after every further sixteenth of them.
_STORED_ENTRIES = 2**21  # Past this, filling a buffer costs more than a second pass with a sparse matrix.
_MOST_STORED = 256


class Budget(NamedTuple):
    """Static bounds on one Lanczos process."""

    steps: int
    vectors: int


def budget(n: int, steps: int | None = None, vectors: int | None = None) -> Budget:
    # Without reorthogonalisation an ill-conditioned matrix needs many more than n steps.
    steps = steps or min(200 + 200 * n, 100_000)
    vectors = vectors or min(_MOST_STORED, 2 * n, _STORED_ENTRIES // n)
    return Budget(max(steps, 2), max(min(vectors, steps), 2))


class _Recurrence(NamedTuple):
    previous: Array
    current: Array
    off: Array
    solved: Array | None = None  # `current` after the preconditioner, if there is one.


def _normalized(previous: Array, w: Array, solve: Product | None) -> _Recurrence:
    solved = w if solve is None else solve(w)
    off = tree.safe_sqrt(tree.dot(w, solved))
    inverse = tree.divide(1, off)
    return _Recurrence(previous, w * inverse, off, None if solve is None else solved * inverse)


def _recur(product: Product, r: _Recurrence, solve: Product | None = None) -> tuple[_Recurrence, Array]:
    v = r.current if r.solved is None else r.solved
    w = product(v) - r.off * r.previous
    diag = tree.dot(v, w)
    return _normalized(r.current, w - diag * r.current, solve), diag


class Krylov(NamedTuple):
    """A Krylov space: the matrix in its Lanczos basis, and the first vectors of that basis."""

    t: Tridiagonal
    stored: Array
    steps: Array


class _Loop(NamedTuple):
    space: Krylov
    recurrence: _Recurrence
    done: Array
    finding: Any


def lanczos(
    product: Product,
    start: Array,
    limits: Budget,
    check: Callable[[Tridiagonal], tuple[Array, Any]],
    first: Any,
    skip: Any,
    solve: Product | None = None,
) -> tuple[Krylov, Array, Any]:
    """Grow the Krylov space of a unit vector until `check(T)`, which returns `(done, finding)`, is content.

    Returns the space, whether it was, and the last finding. That is `first` if `skip` says to take no step.
    Given `solve`, which applies the inverse of a definite P, T is that of the matrix P^-1/2 A P^-1/2.
    """

    def extend(loop: _Loop) -> _Loop:
        (t, stored, k), vector = loop.space, loop.recurrence.current
        recurrence, diag = _recur(product, loop.recurrence, solve)
        t = Tridiagonal(t.diag.at[k].set(diag), t.off.at[k].set(recurrence.off), k + 1)
        # The row past the last takes the vectors that are not kept.
        stored = lax.dynamic_update_index_in_dim(stored, vector, jnp.minimum(k, limits.vectors), 0)
        return loop._replace(space=Krylov(t, stored, k + 1), recurrence=recurrence)

    def extend_and_check(loop: _Loop) -> _Loop:
        k = loop.space.steps
        until = jnp.minimum(k + jnp.maximum(2, k // _CHECK_INTERVAL), limits.steps)
        breakdown = tree.eps(start) ** 0.5 * loop.space.t.norm()
        going = lambda s: (s.space.steps == k) | ((s.space.steps < until) & (s.recurrence.off > breakdown))
        loop = lax.while_loop(going, extend, loop)
        done, finding = check(loop.space.t)
        return loop._replace(done=done, finding=finding)

    def unfinished(loop: _Loop) -> Array:
        alive = (loop.space.steps == 0) | (loop.recurrence.off > 0)
        return ~loop.done & alive & (loop.space.steps < limits.steps)

    zeros, k = jnp.zeros(limits.steps, start.dtype), jnp.zeros((), "int32")
    space = Krylov(Tridiagonal(zeros, zeros, k), jnp.zeros((limits.vectors + 1, len(start)), start.dtype), k)
    recurrence = _Recurrence(jnp.zeros_like(start), start, zeros[0])
    if solve is not None:
        recurrence = _normalized(recurrence.previous, start, solve)
    last = lax.while_loop(unfinished, extend_and_check, _Loop(space, recurrence, jnp.asarray(skip), first))
    return last.space, last.done, last.finding


class _Sum(NamedTuple):
    recurrence: _Recurrence
    totals: tuple[Array, ...]


def combine(product: Product, space: Krylov, coordinates: tuple[Array, ...], skip: Any = False) -> tuple[Any, Array]:
    """The vectors with these coordinates in the Lanczos basis, and the products that this took.

    The second pass must repeat the first bit for bit, since the recurrence magnifies any difference. So it is the same
    computation, inner products included.
    """
    m = len(space.stored) - 1
    totals = tuple(jnp.pad(y[:m], (0, 1)) @ space.stored for y in coordinates)

    def add_next(k: Array, s: _Sum) -> _Sum:
        recurrence, _ = _recur(product, s.recurrence)
        return _Sum(recurrence, tuple(v + y[k] * recurrence.current for v, y in zip(s.totals, coordinates)))

    end = jnp.where(skip, m, jnp.maximum(space.steps, m))
    first = _Sum(_Recurrence(space.stored[m - 2], space.stored[m - 1], space.t.off[m - 2]), totals)
    return lax.fori_loop(jnp.int32(m), end, add_next, first).totals, end - m


class Lowest(NamedTuple):
    """What a random start tells of the low end of the spectrum."""

    bound: Array  # Below every eigenvalue, except with FAILURE_PROBABILITY.
    done: Array
    space: Krylov


def _excludes(t: Tridiagonal, shift: Array, n: int, condition: Any = 1) -> Array:
    """Whether a Lanczos process from a random start rules out eigenvalues below the shift.

    Lanczos vector k is p(A) q for the unit start q, so |p(lambda) <q, u>| <= 1 for every eigenpair; and |p| grows
    monotonically below the Ritz values. An eigenvalue below a shift s would therefore need |<q, u>| <= 1 / |p(s)|,
    which a random q has with probability at most sqrt(2 n / pi) / |p(s)|. A preconditioner shrinks <q, u> by no more
    than the square root of its condition number.
    """
    y = resolvent(t, shift)
    return y.definite & (y.left_over <= FAILURE_PROBABILITY / (2 * n * condition / math.pi) ** 0.5)


def bound_spectrum(
    product: Product, noise: Array, limits: Budget, level: Any, accuracy: Any, size: Any = 0, *, skip: Any = False
) -> Lowest:
    """Raise a lower bound on the spectrum until it comes close to `level` or to the lowest Ritz value.

    Close is `accuracy` times the norm of the matrix, or times `size` if that is larger. `noise` is standard normal.
    """

    def check(t: Tridiagonal) -> tuple[Array, Array]:
        slack = jnp.asarray(accuracy * jnp.maximum(size, t.norm()), noise.dtype)
        low, high = t.bracket(t.norm())
        low = jnp.where(jnp.isfinite(level), jnp.minimum(low, level - abs(level)), low).astype(low.dtype)
        bound = last_true(lambda shift: _excludes(t, shift, len(noise)), low, high)
        bound = jnp.where(bound > low, bound, -jnp.inf)
        settled = (bound > low) & (~resolvent(t, bound + slack).definite | (t.norm() == 0))
        return (bound + slack >= level) | settled, bound

    space, done, bound = lanczos(product, unit_norm(noise)[0], limits, check, jnp.array(-jnp.inf, noise.dtype), skip)
    return Lowest(bound, done, space)


def is_definite(
    product: Product, noise: Array, steps: int, solve: Product, condition: Array, *, skip: Any = False
) -> tuple[Array, Array]:
    """Whether a preconditioned Lanczos process shows the matrix to be positive definite, and the steps that it took."""

    def check(t: Tridiagonal) -> tuple[Array, Array]:
        zero = jnp.zeros((), noise.dtype)
        shown = _excludes(t, zero, len(noise), condition)
        return shown | ~resolvent(t, zero).definite, shown

    space, _, shown = lanczos(product, noise, Budget(steps, 0), check, jnp.array(False), skip, solve)
    return shown, space.steps


class RitzPair(NamedTuple):
    value: Array
    coordinates: Array


def lowest_ritz_pair(t: Tridiagonal) -> RitzPair:
    """By inverse iteration from e_1, which merges the copies of an eigenvalue that lost orthogonality leaves in T."""
    value = last_true(lambda shift: resolvent(t, shift).definite, *t.bracket(0))
    # A shift a few ulps away weighs all copies alike.
    solve = shifted_solver(t, value - 4 * tree.eps(value) * t.norm())
    e1 = jnp.zeros_like(t.diag).at[0].set(1)
    return RitzPair(value, lax.fori_loop(0, 2, lambda _, y: unit_norm(solve(y))[0], e1))
