"""The subproblem from two Krylov spaces.

That of the gradient b gives a stationary point, as in GLTR (Gould, Lucidi, Roma and Toint, 1999).
That of a random vector either shows that no eigenvalue lies below its multiplier, or finds the
eigenvector that the gradient cannot see.

The multiplier's error is the square of the point's. So where no basis is stored, the first space
may stop halfway, and conjugate gradients then find the point.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._linalg.krylov.conjugate_gradients import conjugate_gradients
from riemax._linalg.krylov.lanczos import Budget, Growth, Krylov, SymmetricMap, begin, grow
from riemax._linalg.krylov.shifted import Shifted, clear_of_spectrum, solve_shifted
from riemax._linalg.krylov.spectrum import lowest_ritz_value, no_bound, raise_bound, ritz_vector
from riemax._linalg.krylov.tridiagonal import Tridiagonal, last_true, resolvent
from riemax._linalg.matrix import unit_norm
from riemax._linalg.trust_region.candidate import Candidate

# Well below the spectrum, the gap is of second order in the residual. The solve then goes on until
# the error of x itself is the smaller of this number and this multiple of the accuracy.
_POINT_ERROR, _POINT_ERROR_PER_ACCURACY = 1e-9, 1e4
# The gap may be 8 times the accuracy. These multiples for the bound and for a boundary point's
# residual use 0.8 of that. They apply to an accuracy of over this many ulps.
_BOUND_SHARE, _RESIDUAL_SHARE, _ROOMY_ULPS = 2.4, 3.2, 100
_REPEAT_SLACK = 1.1  # A second pass may leave this multiple of the residual of the first.


class _Task(NamedTuple):
    a: SymmetricMap
    gamma: Array  # The norm of the gradient.
    limits: Budget
    accuracy: Any
    ball: bool
    certify: bool
    shares_passes: bool

    @property
    def ceiling(self) -> float:
        """Of the multiplier. It is reached only inside the ball."""
        return 0 if self.ball else jnp.inf

    def loosened(self, share: float, condition: Any = True) -> Array:
        roomy = self.accuracy > _ROOMY_ULPS * tree.eps(self.gamma)
        return self.accuracy * jnp.where(roomy & condition, share, 1).astype(self.gamma.dtype)

    @property
    def point_error(self) -> Array:
        error = jnp.minimum(_POINT_ERROR, _POINT_ERROR_PER_ACCURACY * self.accuracy)
        return jnp.maximum(error, self.accuracy).astype(self.gamma.dtype)

    def well_above(self, mu: Array, size: Array) -> Array:
        """An eigenvalue above this level is too far from mu for the hard case."""
        return mu + (tree.eps(self.gamma) ** 0.5 + self.accuracy) * size


def solve_by_lanczos(
    a: SymmetricMap,
    b: Array,
    noise: Callable[[], Array],
    limits: Budget,
    accuracy: Any,
    ball: bool,
    certify: bool = True,
    floor: Any = -jnp.inf,
    skip: Any = False,
    shares_passes: bool = False,
) -> Candidate:
    """Grow both spaces, then put the point together.

    Args:
        a: The matrix.
        b: The gradient.
        noise: Draws a standard normal vector.
        limits: Bounds on each of the two Lanczos processes.
        accuracy: Of the objective and of the bound on the spectrum, relative to `|A| + |b|`.
        ball: Whether x may lie inside.
        certify: Whether to use the second space.
        floor: A lower bound on the spectrum. Well above the multiplier, it spares the second space.
        skip: Take no steps; the answer then means nothing.
        shares_passes: Whether a product takes two columns in about the time of one.
    """
    start, b_norm = unit_norm(b)
    # Without the second space, b = 0 gives way to a gradient too small to matter.
    gamma = b_norm if certify else jnp.where(b_norm > 0, b_norm, accuracy / 4).astype(b.dtype)
    task = _Task(a, gamma, limits, accuracy, ball, certify, shares_passes)
    any_vector = (lambda: tree.scramble(b.shape, b.dtype)) if certify else noise
    start = lax.cond(b_norm > 0, lambda: start, any_vector)
    gradient, random = _grow_spaces(task, start, noise, floor, skip)

    norm, products, exhausted = gradient.space.t.norm(), gradient.space.steps, ~gradient.done
    lowest = jnp.full_like(gamma, -jnp.inf)
    if random is not None:
        norm, lowest = jnp.maximum(norm, random.space.t.norm()), jnp.maximum(random.finding, floor)
        products, exhausted = products + random.space.steps, exhausted | ~random.done

    from_bases = functools.partial(_from_bases, task, gradient, random, norm, b_norm)
    if limits.vectors > 1:
        point = from_bases()
    else:
        by_iteration = functools.partial(_by_iteration, task, gradient.finding, b, norm)
        point = lax.cond(gradient.finding.halfway, by_iteration, from_bases)
    products += point.products
    return Candidate(point.x, point.on_boundary, lowest, point.hard_case, norm, products, exhausted)


class _Point(NamedTuple):
    x: Array
    on_boundary: Array
    hard_case: Array
    products: Array


def _from_bases(
    task: _Task, gradient: Growth, random: Growth | None, norm: Array, b_norm: Array
) -> _Point:
    mu, _, skip = gradient.finding
    hard_case, eigenpair, products = jnp.array(False), None, jnp.int32(0)
    if random is not None:
        mu, hard_case, eigenpair = _compare_with_spectrum(task, random.space, mu, norm + task.gamma)
        products = eigenpair.vector.products

    point = _stationary_point(task, gradient.space, mu, norm, skip)
    on_boundary = mu < task.ceiling
    inside = jnp.where(b_norm > 0, point.x, 0)
    x = jnp.where(on_boundary, _onto_sphere(point, mu, eigenpair), inside)
    return _Point(x, on_boundary, hard_case, products + point.products)


def _by_iteration(task: _Task, estimate: "_Estimate", b: Array, norm: Array) -> _Point:
    mu, clearance, halfway = estimate
    target = jnp.maximum(task.point_error * clearance / (norm + task.gamma), task.accuracy)
    shifted = lambda v: task.a.product(v) - mu * v
    most = halfway * jnp.int32(task.limits.steps)
    found = conjugate_gradients(shifted, -b, target, most)
    on_boundary = mu < task.ceiling
    x = jnp.where(on_boundary, unit_norm(found.x)[0], found.x)
    return _Point(x, on_boundary, jnp.array(False), found.products)


class _Estimate(NamedTuple):
    multiplier: Array
    clearance: Array  # It is accurate if the spectrum is so far above it. 0 if that is sure.
    halfway: Array  # Whether the multiplier alone is accurate.


class _Spaces(NamedTuple):
    gradient: Growth  # Its finding is an `_Estimate`.
    random: Growth | None  # Its finding is a lower bound on the spectrum.
    rounds: Array
    done: Array


def _grow_spaces(
    task: _Task, start: Array, noise: Callable[[], Array], floor: Any, skip: Any
) -> tuple[Growth, Growth | None]:
    """The first round trusts the gradient's space for the distance to the spectrum.

    If the random space then shows a lower eigenvalue, a second round lowers the residual further.
    """
    a, limits = task.a, task.limits
    bound_accuracy = task.loosened(_BOUND_SHARE)
    # A long random vector costs as much as many products, and the floor may spare it.
    draws_late = limits.vectors == 1 and not task.shares_passes

    def one_round(old: _Spaces) -> _Spaces:
        check = lambda t: _check_residual(task, t, trusting=old.rounds == 0)
        companion = old.random if task.shares_passes else None
        gradient = grow(a, old.gradient._replace(done=skip, companion=companion), limits, check)
        if old.random is None:
            return _Spaces(gradient, None, old.rounds + 1, jnp.array(True))
        space = (gradient.companion or old.random).space
        gradient = gradient._replace(companion=None)

        mu, clearance, _ = gradient.finding
        size = gradient.space.t.norm() + task.gamma
        level = mu + jnp.where(clearance > 0, clearance + bound_accuracy * size, 0)
        spared = skip | old.random.done | (floor > task.well_above(level, size))
        if limits.patience is not None:  # Another method will take over.
            spared |= ~gradient.done & (limits.patience < limits.steps)
        if draws_late:
            unchanged = spared | (space.steps > 0)
            space = lax.cond(unchanged, lambda old: old, lambda _: begin(a, noise(), limits), space)
        random = old.random._replace(space=space, done=spared)
        random = raise_bound(a, random, limits, level, bound_accuracy, size)

        bound = jnp.maximum(random.finding, floor)
        small_gap = (clearance == 0) | (bound + bound_accuracy * size >= level)
        done = small_gap | skip | ~gradient.done | (old.rounds > 0)
        return _Spaces(gradient, random, old.rounds + 1, done)

    zero, no = jnp.zeros_like(task.gamma), jnp.array(False)
    random = no_bound(a, start if draws_late else noise(), limits) if task.certify else None
    first = _Spaces(
        gradient=Growth(begin(a, start, limits), no, _Estimate(zero, zero, no)),
        random=random,
        rounds=jnp.zeros((), "int32"),
        done=no,
    )
    last = lax.while_loop(lambda spaces: ~spaces.done, one_round, first)
    return last.gradient, last.random


def _check_residual(task: _Task, t: Tridiagonal, trusting: Array) -> tuple[Array, _Estimate]:
    """Solve the subproblem of T, and say whether that is accurate enough in the full space."""
    gamma, accuracy = task.gamma, task.accuracy
    mu = _multiplier(t, gamma, task.ceiling)
    y = resolvent(t, mu)
    residual = jnp.where(gamma == 0, 0, gamma * y.left_over)
    length = gamma * y.norm
    if task.certify:  # On the boundary x will have norm 1, whatever it has now.
        length = jnp.where(mu == task.ceiling, length, 1)

    tolerance = task.loosened(_RESIDUAL_SHARE, mu < -accuracy if task.ball else True)
    tiny = residual <= tolerance * (t.norm() * length + gamma)
    # The error of x is at most the residual over the distance from mu to the spectrum.
    accurate = trusting & resolvent(t, mu + residual / (task.point_error * length)).definite
    # A bound this far above mu makes the gap small although the residual is not.
    clearance = jnp.where(tiny, 0, residual**2 / (accuracy * (t.norm() + gamma))).astype(mu.dtype)
    if task.limits.vectors > 1:
        return tiny | accurate, _Estimate(mu, clearance, jnp.array(False))

    # The point's error changes its length. Scaling that away leaves a residual too.
    for_the_gap = task.point_error**2 * gamma / accuracy
    distance = jnp.maximum(residual / (task.point_error**0.5 * length), for_the_gap).astype(
        mu.dtype
    )
    # In the ball, the rest of the solve must not change whether x is on the boundary.
    is_settled = not task.ball or jnp.where(mu == 0, length < 1 / 2, mu < -residual)
    halfway = trusting & ~tiny & is_settled & resolvent(t, mu + 2 * distance).definite
    return tiny | accurate | halfway, _Estimate(
        mu, jnp.where(halfway, distance, clearance), halfway
    )


def _multiplier(t: Tridiagonal, gamma: Array, ceiling: float) -> Array:
    """The largest mu up to `ceiling` with T - mu definite and `|gamma (T - mu)^-1 e_1| <= 1`.

    That solves the secular equation, in the easy and the hard case alike.
    """

    def fits(mu: Array) -> Array:
        y = resolvent(t, mu)
        return y.definite & ~(abs(gamma) * y.norm > 1)

    low, high = t.bracket(abs(gamma))
    high = jnp.minimum(high, ceiling)
    return last_true(fits, jnp.minimum(low, high), high)


class _Eigenpair(NamedTuple):
    value: Array
    vector: Shifted  # Its `direction`. It means nothing if the value is `far` from the multiplier.
    far: Array


def _compare_with_spectrum(
    task: _Task, random: Krylov, mu: Array, size: Array
) -> tuple[Array, Array, _Eigenpair]:
    """The multiplier, lowered to the spectrum; whether it is the hard case; the lowest pair."""
    value = jnp.where(random.steps > 0, lowest_ritz_value(random.t), jnp.inf)
    slack = task.accuracy * jnp.where(size > 0, size, 1)
    # A singular matrix leaves an interior solution where it is.
    stays_inside = (mu == task.ceiling) & (value > -slack)
    mu = jnp.where(stays_inside, mu, jnp.minimum(mu, value))

    far = (mu == task.ceiling) | (value > task.well_above(mu, size) + slack)
    vector = ritz_vector(task.a, random, value, task.accuracy, skip=far)
    return mu, value - mu <= slack, _Eigenpair(value, vector, far)


def _stationary_point(task: _Task, space: Krylov, mu: Array, norm: Array, skip: Array) -> Shifted:
    """`x = -(A - mu)^-1 b`, in the gradient's space."""
    shift = jnp.where(mu < task.ceiling, clear_of_spectrum(space, mu), mu)
    first_pass = resolvent(space.t, shift)
    as_before = _REPEAT_SLACK * first_pass.left_over / first_pass.norm
    target = jnp.fmax(as_before, task.accuracy * norm / 2)
    point = solve_shifted(task.a, space, shift, target, skip)
    return point._replace(x=-task.gamma * point.x, direction=-point.direction)


def _onto_sphere(point: Shifted, mu: Array, eigenpair: _Eigenpair | None) -> Array:
    """x falls short of the sphere. Extend it in the way that adds the least residual.

    One way follows x as the multiplier rises. The other, for the hard case, adds the eigenvector.
    """
    tau = _step_to_sphere(point.x, point.direction)
    extension = tau * point.direction
    if eigenpair is not None:
        value, vector, far = eigenpair
        rise = abs(tau) / (point.growth * jnp.maximum(tree.norm(point.x), tree.eps(mu)))
        by_rising = abs(tau) * (rise + point.left_over) + jnp.maximum(mu + rise - value, 0)
        tau = _step_to_sphere(point.x, vector.direction)
        by_eigenvector = abs(tau) * (value - mu + vector.left_over)
        use_eigenvector = ~far & ~(by_rising < by_eigenvector)
        extension = jnp.where(use_eigenvector, tau * vector.direction, extension)
    return unit_norm(point.x + extension)[0]


def _step_to_sphere(x: Array, unit: Array) -> Array:
    """The tau of least absolute value for which `x + tau unit` has norm 1."""
    along, room = jnp.sum(x * unit), 1 - jnp.sum(x * x)
    root = tree.safe_sqrt(along**2 + room)
    return jnp.where(root > 0, room / (along + jnp.where(along < 0, -root, root)), -along)
