"""The Lanczos process, in bounded memory:

    off_k q_(k+1) = A q_k - diag_k q_k - off_(k-1) q_(k-1)

The vectors q span the Krylov space of the first, and in their basis A is the tridiagonal T. Golub
and Van Loan, Matrix Computations, section 10.1.

They are not reorthogonalised. The recurrence still holds to rounding, and residuals and bounds rest
on that alone. The first vectors are stored; a solve that needs later ones computes them again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.tree import Tree
from riemax._linalg.krylov.tridiagonal import Tridiagonal

Product = Callable[[Tree], Tree]
SHIFT_ULPS = 4  # Of the norm: how far rounding moves an eigenvalue of T.

_STORED_ENTRIES = 2**21  # Past this, fresh memory costs more than a second sparse pass.
_FEWEST_STORED = 16  # Fewer do not repay a write at every step, so the start alone is kept.
_MOST_STORED = 384
_MANY_STEPS = 30_000  # Room for more would slow down every solve with a small matrix.
# A check costs O(steps), so one comes after every further share of them. The dearer a product, the
# smaller the share.
_FEWEST_CHECKS, _ENTRIES_PER_CHECK = 16, 2**14


class SymmetricMap(NamedTuple):
    """A linear map A of size about 1, and the space in which it is symmetric.

    Attributes:
        product: `v -> A v`.
        precondition: The inverse of a definite P. Then T is that of `P^-1/2 A P^-1/2`.
        inner: The inner product.
        project: Onto the subspace that A acts on. Without it, rounding would leave the subspace.
    """

    product: Product
    precondition: Product | None = None
    inner: Callable[[Tree, Tree], Array] = tree.dot
    project: Product | None = None


class Budget(NamedTuple):
    """Bounds on one Lanczos process. All but the last are static."""

    steps: int
    vectors: int
    checks: int  # While the number of steps doubles, roughly.
    patience: Any = None  # Fewer steps than there is room for.


def budget(n: int, steps: int | None = None, vectors: int | None = None, work: int = 0) -> Budget:
    """The bounds for vectors of length n, and a product that reads `work` entries."""
    # Without reorthogonalisation, an ill-conditioned matrix needs many more than n steps.
    steps = steps or min(200 + 200 * n, max(n, _MANY_STEPS))
    room = _STORED_ENTRIES // n
    vectors = vectors or (min(_MOST_STORED, 2 * n, room) if room >= _FEWEST_STORED else 1)
    checks = max(_FEWEST_CHECKS, work // _ENTRIES_PER_CHECK)
    return Budget(max(steps, 2), min(vectors, steps), checks)


class Recurrence(NamedTuple):
    """The last vector, and the next one times `off`. So held, XLA updates both in place."""

    previous: Tree
    following: Tree
    off: Array
    preconditioned: Tree = None  # Of `following`.

    @classmethod
    def of(cls, a: SymmetricMap, previous: Tree, following: Tree) -> "Recurrence":
        if a.project is not None:
            following = a.project(following)
        preconditioned = None if a.precondition is None else a.precondition(following)
        square = a.inner(following, following if preconditioned is None else preconditioned)
        return cls(previous, following, tree.safe_sqrt(square), preconditioned)

    @property
    def operand(self) -> Tree:
        """Of the next product."""
        return self.following if self.preconditioned is None else self.preconditioned

    def advance(self, a: SymmetricMap, image: Tree = None) -> tuple["Recurrence", Array]:
        """One step, and its diagonal entry. `image` is the product, if that is known."""
        inverse = tree.divide(1, self.off)
        image = a.product(self.operand) if image is None else image
        w = tree.axpy(inverse, image, tree.scale(-self.off, self.previous))
        diag = a.inner(self.operand, w) * inverse
        # Depending on `diag` puts this after the last read of `previous`, whose memory it takes.
        q = tree.scale(inverse + 0 * diag, self.following)
        return Recurrence.of(a, q, tree.axpy(-diag, q, w)), diag


class Krylov(NamedTuple):
    """A Krylov space: the matrix in its Lanczos basis, and the first and last vectors of that."""

    t: Tridiagonal
    stored: Array
    recurrence: Recurrence

    @property
    def steps(self) -> Any:
        return self.t.length

    def extended(self, a: SymmetricMap, image: Array | None = None) -> "Krylov":
        recurrence, diag = self.recurrence.advance(a, image)
        stored = self.stored
        if len(stored) > 1:
            row = jnp.minimum(self.steps, len(stored) - 1)  # The extra row takes those not kept.
            stored = lax.dynamic_update_index_in_dim(stored, recurrence.previous, row, 0)
        return Krylov(self.t.append(self.recurrence.off, diag, recurrence.off), stored, recurrence)

    @property
    def least_off(self) -> Array:
        """Below this, the process is near a breakdown."""
        return tree.eps(self.stored) ** 0.5 * self.t.norm()


def begin(a: SymmetricMap, start: Array, limits: Budget) -> Krylov:
    """The space before any step."""
    recurrence = Recurrence.of(a, jnp.zeros_like(start), start)
    if limits.vectors > 1:
        stored = jnp.zeros((limits.vectors + 1, len(start)), start.dtype)
    else:
        stored = tree.divide(start, recurrence.off)[None]
    return Krylov(Tridiagonal.empty(limits.steps, start.dtype), stored, recurrence)


class Growth(NamedTuple):
    """A space, and what the last check made of it."""

    space: Krylov
    done: Any
    finding: Any
    companion: "Growth | None" = None  # Unless it is done, it grows by the same passes over A.


def grow(
    a: SymmetricMap,
    growth: Growth,
    limits: Budget,
    check: Callable[[Tridiagonal], tuple[Array, Any]],
) -> Growth:
    """Extend a space until `check(T)`, which returns `(done, finding)`, is content."""
    most_steps: Any = limits.steps
    if limits.patience is not None:
        most_steps = jnp.minimum(limits.patience, most_steps)

    def extend(spaces: tuple[Krylov, Any]) -> tuple[Krylov, Any]:
        space, companion = spaces
        if companion is None:
            return space.extended(a), None
        operands = jnp.stack([space.recurrence.operand, companion.space.recurrence.operand], axis=1)
        first_alone = lambda: operands.at[:, 0].set(a.product(operands[:, 0]))
        images = lax.cond(companion.done, first_alone, lambda: a.product(operands))
        beside = _keep_company(a, companion, images[:, 1], most_steps)
        return space.extended(a, images[:, 0]), companion._replace(space=beside)

    def extend_and_check(growth: Growth) -> Growth:
        k = growth.space.steps
        stride = jnp.maximum(2 * _FEWEST_CHECKS // limits.checks, k // limits.checks)
        next_check, breakdown = jnp.minimum(k + stride, most_steps), growth.space.least_off

        def before_check(spaces: tuple[Krylov, Any]) -> Array:
            steps, off = spaces[0].steps, spaces[0].recurrence.off
            return (steps == k) | ((steps < next_check) & (off > breakdown))

        space, companion = lax.while_loop(before_check, extend, (growth.space, growth.companion))
        done, finding = check(space.t)
        return Growth(space, done, finding, companion)

    def unfinished(growth: Growth) -> Array:
        can_grow = (growth.space.recurrence.off > 0) & (growth.space.steps < most_steps)
        return ~growth.done & can_grow

    first = growth._replace(done=jnp.asarray(growth.done))
    return lax.while_loop(unfinished, extend_and_check, first)


def _keep_company(a: SymmetricMap, companion: Growth, image: Array, most_steps: Any) -> Krylov:
    """Nothing checks a companion, so it leaves its last step, or a breakdown, for later."""
    space = companion.space
    new = space.extended(a, image)
    can_go_on = ~companion.done & (new.recurrence.off > new.least_off) & (new.steps < most_steps)
    t, recurrence = tree.where(can_go_on, (new.t, new.recurrence), (space.t, space.recurrence))
    return Krylov(t, new.stored, recurrence)
