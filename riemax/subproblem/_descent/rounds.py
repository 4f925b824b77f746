"""Descend, keep the best point, look at the spectrum, and start again until a point is certified.

In the ball, the unconstrained minimiser is tried first, as in algorithm 4 of Mor, Shustin and
Avron.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._linalg.krylov.conjugate_gradients import conjugate_gradients
from riemax._linalg.krylov.lanczos import SymmetricMap
from riemax._linalg.krylov.spectrum import (
    is_definite,
    lowest_ritz_value,
    no_bound,
    raise_bound,
    ritz_vector,
)
from riemax._linalg.matrix import unit_norm
from riemax._linalg.trust_region.candidate import Candidate
from riemax.solvers._smooth.conjugate_gradient import ConjugateGradient
from riemax.solvers._solver import Solver
from riemax.subproblem._certificate import gap_bound
from riemax.subproblem._descent.descend import Descent, descend
from riemax.subproblem._descent.metric import Metric, default_margin
from riemax.subproblem._descent.preconditioners import Preconditioner
from riemax.subproblem._problem import UnitProblem

_POWER_STEPS = 3  # Tolerances need the norm of A only roughly.
_EXTRA_ROUNDS = 4  # The theory needs one, after a reflection. The others work off rounding.
_TIGHTENING = 8  # Per extra round: in the hard case the multiplier lags behind the residual.
_PRECONDITIONED_STEPS = 2000  # Past this, the preconditioner is no help to the certificate.
_LONGEST_PUSH = 0.1  # Off a saddle.


class _Spectrum(NamedTuple):
    """What is known of the eigenvalues."""

    norm: Array  # A lower bound.
    lowest: Array  # A lower bound on them all.
    has_pair: Array  # Whether the next two are the lowest eigenpair.
    value: Array
    vector: Array


class _Round(NamedTuple):
    number: Array  # -1 only judges the interior point. Then come the starts, then extra rounds.
    best: Descent  # With the products of all rounds.
    inside: Array
    spectrum: _Spectrum
    exhausted: Array
    done: Array


def normalized_or(v: Array, fallback: Array) -> Array:
    unit, length = unit_norm(v)
    return jnp.where(length > 0, unit, fallback)


def descend_and_reflect(
    problem: UnitProblem,
    max_steps: int,
    solver: Solver | None = None,
    seed: Preconditioner | None = None,
) -> Candidate:
    """One start, and a reflection before each extra round: algorithm 3."""
    random, b = problem.noise(1), problem.b
    start = jnp.where(tree.dot(random, b) > 0, -random, random)
    if not problem.certify:  # Then there is no reflection, and -b is likelier to need none.
        start = jnp.where(jnp.any(b != 0), -b, start)
    given = problem.x0 if problem.sure_start is None else problem.sure_start
    if given is not None:
        start = normalized_or(given, start)
    solver, reflect = solver or ConjugateGradient(), functools.partial(_reflect, b)
    return descend_in_rounds(problem, solver, [start], max_steps, seed, restart=reflect)


def _reflect(b: Array, best: Descent, spectrum: _Spectrum) -> Array:
    """Give `u'x` the sign opposite to `u'b`. If it is 0, x is a saddle: push it along u."""
    u = spectrum.vector
    along = tree.dot(u, best.x)
    depth = tree.divide(best.multiplier - spectrum.value, spectrum.norm + tree.norm(b))
    length = jnp.maximum(abs(along), jnp.minimum(tree.safe_sqrt(depth), _LONGEST_PUSH))
    wanted = jnp.where(tree.dot(u, b) > 0, -length, length)
    return best.x + (wanted - along) * u


def descend_in_rounds(
    problem: UnitProblem,
    solver: Solver,
    starts: list[Array],
    max_steps: int,
    seed: Preconditioner | None = None,
    restart: Callable[[Descent, _Spectrum], Array] = lambda best, spectrum: best.x,
) -> Candidate:
    """Try each start in turn. If none gives a certified point, go on from `restart`."""
    b, b_norm, norm = problem.b, unit_norm(problem.b)[1], _rough_norm(problem)
    metric = None if seed is None else Metric(seed, problem.scale, default_margin(norm + b_norm))

    def next_round(old: _Round) -> _Round:
        size = old.spectrum.norm + b_norm
        extra = jnp.maximum(old.number + 1 - len(starts), 0)
        accuracy = jnp.maximum(problem.accuracy / _TIGHTENING**extra, tree.eps(b))
        x = jnp.stack(starts)[jnp.clip(old.number, 0, len(starts) - 1)]
        x = jnp.where(extra > 0, restart(old.best, old.spectrum), x)
        target = (size * accuracy).astype(b.dtype)
        end = descend(solver, problem, metric, size, x, target, max_steps, skip=old.number < 0)

        lower = ~(old.best.value <= end.value)
        replaces = (old.number >= 0) & ((extra > 0) | old.inside | lower)
        best = tree.where(replaces, end, old.best)
        inside = old.inside & ~replaces
        exhausted = jnp.where(replaces, end.steps >= max_steps, old.exhausted)

        spectrum, products, certified = old.spectrum, jnp.int32(0), inside
        if problem.certify:
            spectrum, products = _look_below(problem, metric, spectrum, best.multiplier, size)
            gap = gap_bound(best.residual, spectrum.lowest - best.multiplier, ~inside)
            small_gap = gap <= problem.tol / 2 * (spectrum.norm + b_norm)
            certified = small_gap & (best.residual <= problem.tol * size)

        no_start_left = old.number + 1 >= len(starts)
        no_extra_round = exhausted | (not problem.certify) | (extra == _EXTRA_ROUNDS)
        done = certified | (no_start_left & no_extra_round) | jnp.isnan(size)
        best = best._replace(products=old.best.products + end.products + products)
        return _Round(old.number + 1, best, inside, spectrum, exhausted, done)

    interior, inside = _interior_point(problem, metric, max_steps)
    no, inf = jnp.array(False), jnp.full((), jnp.inf, b.dtype)
    nothing_known = _Spectrum(norm, -inf, no, inf, jnp.zeros_like(b))
    first = _Round(-inside.astype("int32"), interior, inside, nothing_known, no, no)
    last = lax.while_loop(lambda r: ~r.done, next_round, first)

    best, spectrum = last.best, last.spectrum
    return Candidate(
        x=best.x,
        on_boundary=~last.inside,
        lowest=spectrum.lowest,
        hard_case=spectrum.value - best.multiplier <= problem.tol * (spectrum.norm + b_norm),
        norm=spectrum.norm,
        products=best.products + _POWER_STEPS,
        exhausted=last.exhausted,
    )


def _rough_norm(problem: UnitProblem) -> Array:
    """By the power method."""
    multiply = lambda _, unit_and_norm: unit_norm(problem.product(unit_and_norm[0]))
    return lax.fori_loop(0, _POWER_STEPS, multiply, unit_norm(problem.noise(2)))[1]


def _interior_point(
    problem: UnitProblem, metric: Metric | None, max_steps: int
) -> tuple[Descent, Array]:
    """`-A^-1 b`, and whether it was found and lies inside the ball."""
    b, nothing = problem.b, Descent.not_yet(problem.b)
    if not problem.ball:
        return nothing, jnp.array(False)

    zero = jnp.zeros((), b.dtype)
    solve = functools.partial(conjugate_gradients, problem.product, -b, problem.accuracy, max_steps)
    if metric is None:
        x, converged, products = solve(radius=1)
    else:
        x, converged, products = solve(precondition=functools.partial(metric.solve, zero))
    inside = converged & (tree.norm(x) <= 1)
    found = nothing._replace(x=x, value=tree.dot(x, b) / 2, multiplier=zero, residual=zero)
    return tree.where(inside, found, nothing)._replace(products=products), inside


def _look_below(
    problem: UnitProblem, metric: Metric | None, known: _Spectrum, mu: Array, size: Array
) -> tuple[_Spectrum, Array]:
    """Show that no eigenvalue lies below mu, or else find the lowest pair. Also the products."""
    noise, limits, accuracy = problem.noise(0), problem.limits(), problem.accuracy
    level = mu - accuracy * size
    is_settled = lambda known: known.has_pair | (known.lowest >= level)

    products = jnp.zeros((), "int32")
    if metric is not None:
        shifted = SymmetricMap(
            product=lambda v: problem.product(v) - level * v,
            precondition=functools.partial(metric.solve, level),
        )
        short = problem.limits(min(limits.steps, _PRECONDITIONED_STEPS))
        condition = metric.condition(level)
        definite, products = is_definite(shifted, noise, short, condition, is_settled(known))
        known = known._replace(lowest=jnp.where(definite, level, known.lowest))

    a, skip = problem.symmetric_map, is_settled(known)
    start = no_bound(a, noise, limits)._replace(done=skip)
    space, _, bound, _ = raise_bound(a, start, limits, mu, accuracy, size)
    value, has_pair = lowest_ritz_value(space.t), bound < level
    vector = ritz_vector(a, space, value, accuracy, skip=~has_pair)

    norm = jnp.maximum(known.norm, space.t.norm())
    found = _Spectrum(norm, bound, has_pair, value, unit_norm(vector.direction)[0])
    return tree.where(skip, known, found), products + space.steps + vector.products
