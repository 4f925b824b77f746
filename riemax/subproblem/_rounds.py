"""What the Riemannian methods share: descend, keep the best point, look at the spectrum, and perhaps start again."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.checks import check_count, check_type
from riemax._linalg.conjugate_gradients import conjugate_gradients
from riemax._linalg.krylov_trs import Candidate
from riemax._linalg.spectrum import is_definite, lowest_ritz_value, raise_bound, ritz_vector, unbounded
from riemax._linalg.tridiagonal import unit_norm
from riemax.solvers._solver import Solver
from riemax.subproblem._certificate import gap_bound
from riemax.subproblem._descent import Descent, descend
from riemax.subproblem._metric import Scheme, default_margin
from riemax.subproblem._preconditioners import Preconditioner
from riemax.subproblem._problem import Method, UnitProblem

_POWER_STEPS = 3  # Tolerances need the norm of A only roughly.
_EXTRA_ROUNDS = 4  # The theory needs one, after a reflection. The others work off rounding.
_TIGHTENING = 8  # In the hard case the multiplier lags behind the residual, so each extra round aims lower.
_PRECONDITIONED_STEPS = 2000  # Past this, the preconditioner is no help to the certificate.


class Spectrum(NamedTuple):
    """What is known of the eigenvalues."""

    norm: Array  # A lower bound.
    lowest: Array  # A lower bound on them all.
    settled: Array  # Whether the next two are the lowest eigenpair.
    value: Array
    vector: Array


class _Round(NamedTuple):
    number: Array
    best: Descent  # With the products of all rounds.
    inside: Array
    spectrum: Spectrum
    exhausted: Array
    done: Array


class Riemannian(Method):
    """A method that runs a solver on the sphere from a sequence of starts. For `trs` it follows algorithm 4."""

    solver: Solver | None = None

    def _check(self, max_steps: int) -> None:
        check_count("max_steps", max_steps)
        if self.solver is not None:
            check_type("solver", self.solver, Solver, "a solver such as rx.ConjugateGradient()")
            if self.solver._entry != "minimize":
                raise TypeError(f"solver must be one for rx.minimize, got {type(self.solver).__name__}")
            if getattr(self.solver, "preconditioner", None) is not None:
                raise ValueError("solver must have no preconditioner of its own; use Reflection(preconditioner=...)")

    @abc.abstractmethod
    def _starts(self, problem: UnitProblem) -> list[Array]:
        """The vectors to start from, until one gives a certified point."""

    def _restart(self, problem: UnitProblem, best: Descent, spectrum: Spectrum) -> Array:
        """Where to go on from, when no start has."""
        return best.x

    def _rounds(self, problem: UnitProblem, solver: Solver, seed: Preconditioner | None, max_steps: int) -> Candidate:
        b, starts = problem.b, jnp.stack(self._starts(problem))
        b_norm = unit_norm(b)[1]
        norm = lax.fori_loop(
            0, _POWER_STEPS, lambda _, v: unit_norm(problem.product(v[0])), unit_norm(problem.noise(2))
        )[1]
        scheme = None if seed is None else Scheme(seed, problem.scale, default_margin(norm + b_norm))

        def go_round(r: _Round) -> _Round:
            size, extra = r.spectrum.norm + b_norm, jnp.maximum(r.number + 1 - len(starts), 0)
            target = size * jnp.maximum(problem.accuracy / _TIGHTENING**extra, tree.eps(b))
            x = jnp.where(
                extra > 0, self._restart(problem, r.best, r.spectrum), starts[jnp.clip(r.number, 0, len(starts) - 1)]
            )
            # Round -1 only judges the interior point.
            end = descend(solver, problem, scheme, size, x, target.astype(b.dtype), max_steps, skip=r.number < 0)
            better = (r.number >= 0) & ((extra > 0) | r.inside | ~(r.best.value <= end.value))
            best, inside = tree.where(better, end, r.best), r.inside & ~better
            exhausted = jnp.where(better, end.steps >= max_steps, r.exhausted)

            spectrum, products, certified = r.spectrum, jnp.int32(0), inside
            if problem.certify:
                spectrum, products = _look(problem, scheme, spectrum, best.multiplier, size)
                gap = gap_bound(best.residual, spectrum.lowest - best.multiplier, ~inside)
                certified = (gap <= problem.tol / 2 * (spectrum.norm + b_norm)) & (best.residual <= problem.tol * size)
            hopeless = (r.number + 1 >= len(starts)) & (exhausted | (not problem.certify) | (extra == _EXTRA_ROUNDS))
            best = best._replace(products=r.best.products + end.products + products)
            return _Round(r.number + 1, best, inside, spectrum, exhausted, certified | hopeless | jnp.isnan(size))

        best, inside = _interior(problem, scheme, max_steps)
        no, inf = jnp.array(False), jnp.full((), jnp.inf, b.dtype)
        first = _Round(-inside.astype("int32"), best, inside, Spectrum(norm, -inf, no, inf, jnp.zeros_like(b)), no, no)
        last = lax.while_loop(lambda r: ~r.done, go_round, first)
        best, spectrum = last.best, last.spectrum
        hard_case = spectrum.value - best.multiplier <= problem.tol * (spectrum.norm + b_norm)
        products = best.products + _POWER_STEPS
        return Candidate(best.x, ~last.inside, spectrum.lowest, hard_case, spectrum.norm, products, last.exhausted)


def _interior(problem: UnitProblem, scheme: Scheme | None, max_steps: int) -> tuple[Descent, Array]:
    """`-A^-1 b`, and whether it was found and lies inside the ball."""
    b, zero = problem.b, jnp.zeros((), "int32")
    inf = jnp.full((), jnp.inf, b.dtype)
    nothing = Descent(b, inf, inf, inf, zero, zero)
    if not problem.ball:
        return nothing, jnp.array(False)
    mu = jnp.zeros((), b.dtype)
    how: dict[str, Any] = {"radius": 1} if scheme is None else {"precondition": lambda v: scheme.solve(mu, v)}
    x, converged, products = conjugate_gradients(problem.product, -b, problem.accuracy, max_steps, **how)
    inside = converged & (tree.norm(x) <= 1)
    found = Descent(x, tree.dot(x, b) / 2, mu, mu, zero, zero)
    return tree.where(inside, found, nothing)._replace(products=products), inside


def _look(
    problem: UnitProblem, scheme: Scheme | None, known: Spectrum, mu: Array, size: Array
) -> tuple[Spectrum, Array]:
    """Show that no eigenvalue lies below mu, or else find the lowest eigenpair. Returns the products too."""
    noise, limits, products = problem.noise(0), problem.limits(), jnp.zeros((), "int32")
    level = mu - problem.accuracy * size
    if scheme is not None:
        shifted, solve = lambda v: problem.product(v) - level * v, lambda v: scheme.solve(level, v)
        short, skip = problem.limits(min(limits.steps, _PRECONDITIONED_STEPS)), known.settled | (known.lowest >= level)
        definite, products = is_definite(shifted, noise, short, solve, scheme.condition(level), skip)
        known = known._replace(lowest=jnp.where(definite, level, known.lowest))

    skip = known.settled | (known.lowest >= level)
    low = raise_bound(problem.product, unbounded(noise, limits)._replace(done=skip), limits, mu, problem.accuracy, size)
    value = lowest_ritz_value(low.space.t)
    settled = low.finding < level
    _, vector, _, _, repeated = ritz_vector(problem.product, low.space, value, problem.accuracy, skip=~settled)
    found = Spectrum(jnp.maximum(known.norm, low.space.t.norm()), low.finding, settled, value, unit_norm(vector)[0])
    return tree.where(skip, known, found), products + low.space.steps + repeated


def given_or(problem: UnitProblem, other: Array) -> Array:
    """The warm start, unless there is none or it is zero."""
    return other if problem.x0 is None else jnp.where(jnp.any(problem.x0 != 0), unit_norm(problem.x0)[0], other)
