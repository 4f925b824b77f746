"""The step-rule interface: a line, trials along it, and what one search tells the next."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.pytree import Pytree
from riemax._core.tree import Tree
from riemax.solvers._problem import Iterate, Problem, Sample
from riemax.solvers._solver import State, current

_MOST_GROWTH = 1e3  # Of a guess over the last step: a nearly straight line says little about its minimum.
_CONCAVE_GROWTH = 4.0


class Pace(NamedTuple):
    """What one search hands to the next."""

    guess: Array  # A step size.
    slack: Array  # How far a non-monotone rule lets the cost rise.


def first_pace(guess: Array) -> Pace:
    return Pace(guess, jnp.zeros_like(guess))


class Trial(NamedTuple):
    """The point at step size t of a line, with the slope of the cost there."""

    t: Array
    sample: Sample
    slope: Array
    change: Array  # Of the cost; NaN unless cost and slope are finite.


class Line(NamedTuple):
    """The curve `t -> retract(x, t direction)` from a solver's state, along which the cost falls at first."""

    problem: Problem
    state: State
    direction: Tree
    slope: Array
    pace: Pace

    def origin(self) -> Trial:
        """The start, as the first carry of a search, so that the cost is evaluated at one site. It has no gradient."""
        x, value, aux = self.state.x, self.state.value, self.state.aux
        zero = jnp.zeros_like(self.slope)
        return Trial(zero, Sample(x, value, tree.zeros_like(x), aux), self.slope, zero)

    def at(self, t: Array) -> Trial:
        t = jnp.asarray(t, self.slope.dtype)
        sample, slope = self.problem.along(self.state.x, self.direction, t)
        slope = slope.astype(t.dtype)
        return Trial(t, sample, slope, cost_change(self.problem, self.state, sample.value, t * self.slope, t * slope))

    def decreases(self, trial: Trial, fraction: Any, slack: Any = 0) -> Array:
        """Armijo's condition: the cost falls by this fraction of what the first slope promises."""
        return (trial.t > 0) & (trial.change <= slack + fraction * trial.t * self.slope)


def cost_change(problem: Problem, state: State, value: Array, first_slope: Array, last_slope: Array) -> Array:
    """`value - state.value`, or, where rounding hides that, the trapezoid rule on the slopes at both ends.

    The rounding error is measured only if the two disagree on whether the step is any good, and the change is small.
    """
    by_values, by_slopes = value - state.value, (first_slope + last_slope) / 2
    disagree = jnp.where(by_slopes < 0, by_values > by_slopes / 2, by_values < 0)
    terms = abs(state.value) + state.scale * tree.largest(state.x)
    small = abs(by_values) <= tree.eps(state.x) ** 0.5 * terms + state.rounding.value
    noise = problem.noise_if(disagree & small & (abs(by_values) > problem.least_noise(state)), state).bound
    change = jnp.where(abs(by_values) <= noise, by_slopes, by_values)
    return jnp.where(jnp.isfinite(value) & jnp.isfinite(last_slope), change, jnp.nan).astype(first_slope.dtype)


def step_change(problem: Problem, state: State, step: Tree, new: Iterate) -> tuple[Array, Array]:
    """The first slope of a step that led to `new`, and its change of cost; NaN if that is not finite."""
    manifold = problem.manifold
    first_slope = manifold.inner(state.x, state.grad, step)
    last_slope = manifold.inner(new.x, new.grad, manifold.transport(state.x, new.x, step))
    return first_slope, cost_change(problem, state, new.value, first_slope, last_slope)


class Search(NamedTuple):
    """The outcome of a line search. If nothing was `found`, `trial` means nothing."""

    trial: Trial
    found: Array
    evals: Array
    slack: Any = 0

    def end(self, line: Line) -> Iterate:
        """The iterate to move to."""
        return tree.where(self.found, line.problem.iterate(self.trial.sample), current(line.state))

    def pace(self, line: Line) -> Pace:
        """Guess the step at which the slope, taken as linear, vanishes on this line."""
        bend = 1 - self.trial.slope / line.slope
        growth = jnp.where(bend > 0, jnp.minimum(1 / bend, _MOST_GROWTH), _CONCAVE_GROWTH)
        guess = jnp.where(self.found, growth * self.trial.t, line.pace.guess)
        return Pace(guess, jnp.where(self.found, self.slack, jnp.zeros_like(guess)))


class StepRule(Pytree, abc.ABC):
    """How far to go along a direction."""

    _monotone: ClassVar[bool] = True

    @abc.abstractmethod
    def _search(self, line: Line) -> Search: ...
