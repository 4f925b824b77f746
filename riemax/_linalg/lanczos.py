"""The Lanczos process in bounded memory.

Vectors are not reorthogonalised. The three-term recurrence still holds to rounding, and residuals and bounds rest on
that alone. The first vectors are stored; a combination that needs later ones runs the recurrence again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._linalg.tridiagonal import Tridiagonal

Product = Callable[[Array], Array]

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
    # Depending on `diag` puts this after the last read of `previous`, whose memory it takes. It also keeps XLA from
    # fusing a second pass, which has no other use for `diag`, otherwise than the first.
    current = r.following * (inverse + 0 * diag)
    return _measured(current, w - diag * current, solve), diag


class Krylov(NamedTuple):
    """A Krylov space: the matrix in its Lanczos basis, and the first and last vectors of that basis."""

    t: Tridiagonal
    stored: Array  # Not normalised.
    start_norm: Array
    recurrence: _Recurrence

    @property
    def steps(self) -> Any:
        return self.t.length


def begin(start: Array, limits: Budget, solve: Product | None = None) -> Krylov:
    """The space before any step. Given `solve`, the inverse of a definite P, T will be that of P^-1/2 A P^-1/2."""
    recurrence = _measured(jnp.zeros_like(start), start, solve)
    rows = jnp.zeros((limits.vectors + 1, len(start)), start.dtype)
    stored = rows if limits.vectors > 1 else start[None]
    return Krylov(Tridiagonal.empty(limits.steps, start.dtype), stored, recurrence.off, recurrence)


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
        (t, stored, start_norm, before), k = space, space.steps
        recurrence, diag = _recur(product, before, solve)
        if limits.vectors > 1:
            # The row past the last takes the vectors that are not kept.
            stored = lax.dynamic_update_index_in_dim(stored, before.following, jnp.minimum(k, limits.vectors), 0)
        return Krylov(t.append(before.off, diag, recurrence.off), stored, start_norm, recurrence)

    def extend_and_check(growth: Growth) -> Growth:
        k = growth.space.steps
        until = jnp.minimum(k + jnp.maximum(2 * _FEWEST_CHECKS // limits.checks, k // limits.checks), limits.steps)
        breakdown = tree.eps(growth.space.stored) ** 0.5 * growth.space.t.norm()
        going = lambda s: (s.steps == k) | ((s.steps < until) & (s.recurrence.off > breakdown))
        space = lax.while_loop(going, extend, growth.space)
        return Growth(space, *check(space.t))

    unfinished = lambda g: ~g.done & (g.space.recurrence.off > 0) & (g.space.steps < limits.steps)
    return lax.while_loop(unfinished, extend_and_check, growth._replace(done=jnp.asarray(growth.done)))


class _Sum(NamedTuple):
    recurrence: _Recurrence
    totals: tuple[Array, ...]


def combine(product: Product, space: Krylov, coordinates: tuple[Array, ...], skip: Any = False) -> tuple[Any, Array]:
    """The vectors with these coordinates in the Lanczos basis, and the products that this took.

    The second pass must repeat the first bit for bit, since the recurrence magnifies any difference. So it is the same
    computation, inner products included.
    """
    m = max(len(space.stored) - 1, 1)
    norms = jnp.concatenate([space.start_norm[None], space.t.off[:m]])
    inverses = tree.divide(1, norms)
    totals = tuple(jnp.pad(y[:m] * inverses[:m], (0, len(space.stored) - m)) @ space.stored for y in coordinates)

    def add_next(k: Array, s: _Sum) -> _Sum:
        recurrence, _ = _recur(product, s.recurrence)
        weights = (y[k] * tree.divide(1, recurrence.off) for y in coordinates)
        return _Sum(recurrence, tuple(v + weight * recurrence.following for v, weight in zip(s.totals, weights)))

    end = jnp.where(skip, m, jnp.maximum(space.steps, m))
    previous = space.stored[m - 2] * inverses[m - 2] if m > 1 else jnp.zeros_like(space.stored[0])
    first = _Sum(_Recurrence(previous, space.stored[m - 1], norms[m - 1]), totals)
    return lax.fori_loop(jnp.int32(m), end, add_next, first).totals, end - m
