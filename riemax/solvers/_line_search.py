"""The step-rule interface, and the backtracking rules."""

import abc
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.checks import check_count, check_range
from riemax._core.pytree import Pytree, static
from riemax._core.tree import Tree
from riemax.solvers._problem import Iterate, Problem, Sample, value_noise
from riemax.solvers._solver import State, current


class Trial(NamedTuple):
    """The point at step size t of a line, with the slope of the cost there."""

    t: Array
    sample: Sample
    slope: Array


class Line(NamedTuple):
    """The curve `t -> retract(x, t direction)` from a solver's state, along which the cost falls at first."""

    problem: Problem
    state: State
    direction: Tree
    slope: Array
    guess: Array  # The step size that the solver expects to be right.

    def origin(self) -> Trial:
        """The start, as the first carry of a search, so that the cost is evaluated at one site. It has no gradient."""
        x, value, aux = self.state.x, self.state.value, self.state.aux
        return Trial(jnp.zeros_like(self.slope), Sample(x, value, tree.zeros_like(x), aux), self.slope)

    def at(self, t: Array) -> Trial:
        t = jnp.asarray(t, self.slope.dtype)
        sample, slope = self.problem.along(self.state.x, self.direction, t)
        return Trial(t, sample, slope.astype(t.dtype))

    def change(self, trial: Trial) -> Array:
        """The change of cost up to a trial; NaN unless cost and slope are finite there."""
        return cost_change(self.state, trial.sample.value, trial.t * self.slope, trial.t * trial.slope)

    def decreases(self, trial: Trial, fraction: float) -> Array:
        """Armijo's condition: the cost falls by this fraction of what the first slope promises."""
        return (trial.t > 0) & (self.change(trial) <= fraction * trial.t * self.slope)


def cost_change(state: State, value: Array, first_slope: Array, last_slope: Array) -> Array:
    """`value - state.value`, or, where rounding hides that, the trapezoid rule on the slopes at both ends."""
    change, by_slopes = value - state.value, (first_slope + last_slope) / 2
    noise = value_noise(state.value, state.rounding)
    change = jnp.where(abs(change) <= noise, by_slopes, change)
    return jnp.where(jnp.isfinite(value) & jnp.isfinite(last_slope), change, jnp.nan).astype(first_slope.dtype)


class Search(NamedTuple):
    """The outcome of a line search. If nothing was `found`, `trial` means nothing."""

    trial: Trial
    found: Array
    evals: Array

    def end(self, line: Line) -> Iterate:
        """The iterate to move to."""
        return tree.where(self.found, line.problem.iterate(self.trial.sample), current(line.state))


class StepRule(Pytree, abc.ABC):
    """How far to go along a direction."""

    _monotone: ClassVar[bool] = True

    @abc.abstractmethod
    def _search(self, line: Line) -> Search: ...


class Armijo(StepRule):
    """The first of the steps `initial * shrink**m`, m = 0, 1, ..., that lowers the cost enough.

    This is definition 4.2.2 of Absil, Mahony and Sepulchre, *Optimization Algorithms on Matrix Manifolds*.
    `initial` does not adapt to the scale of the cost.

    Attributes:
        initial: The first step size, as a multiple of the direction.
        shrink: The factor after each rejected step.
        sufficient_decrease: The least share of the decrease that the slope promises.
        max_evals: The most trials in one search.
    """

    initial: float = 1.0
    shrink: float = 0.5
    sufficient_decrease: float = 1e-4
    max_evals: int = static(100)

    def __post_init__(self) -> None:
        check_range("initial", self.initial)
        check_range("shrink", self.shrink, 0, 1)
        check_range("sufficient_decrease", self.sufficient_decrease, 0, 1)
        check_count("max_evals", self.max_evals)

    def _search(self, line: Line) -> Search:
        def backtrack(search: Search) -> Search:
            trial = line.at(jnp.where(search.evals == 0, self.initial, self.shrink * search.trial.t))
            return Search(trial, line.decreases(trial, self.sufficient_decrease), search.evals + 1)

        going = lambda search: ~search.found & (search.evals < self.max_evals)
        return lax.while_loop(going, backtrack, Search(line.origin(), jnp.array(False), jnp.zeros((), "int32")))
