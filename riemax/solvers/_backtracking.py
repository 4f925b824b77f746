"""Step rules that try one step size, and then only shorter ones."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from riemax._core.checks import check_count, check_range
from riemax._core.pytree import static
from riemax.solvers._line_search import Line, Search, StepRule, Trial

_LEAST_SHRINK, _MOST_SHRINK = 0.5, 0.1  # Interpolation is trusted between these factors.


def shrinkage(slope: Array, change: Array) -> Array:
    """The factor for a rejected step, from the parabola with this slope at 0 and this change at 1."""
    factor = slope / (2 * (slope - change))
    return jnp.where(factor > _MOST_SHRINK, jnp.minimum(factor, _LEAST_SHRINK), _MOST_SHRINK)


def _backtrack(
    line: Line, first: Any, shrink: Callable[[Trial], Any], fraction: Any, max_evals: int, slack: Any = 0
) -> Search:
    def retry(search: Search) -> Search:
        trial = line.at(jnp.where(search.evals == 0, first, shrink(search.trial) * search.trial.t))
        return Search(trial, line.decreases(trial, fraction, slack), search.evals + 1, None)

    going = lambda search: ~search.found & (search.evals < max_evals)
    last = lax.while_loop(going, retry, Search(line.origin(), jnp.array(False), jnp.zeros((), "int32"), None))
    return last._replace(slack=0)


class FixedStep(StepRule):
    """The same multiple of the direction at every step, whatever the cost does.

    Attributes:
        size: The step size.
    """

    size: float

    _monotone: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_range("size", self.size)

    def _search(self, line: Line) -> Search:
        zero = jnp.zeros_like(line.slope)
        # Without its slope, the trial compiles to no derivative of the retraction.
        trial = line.at(jnp.asarray(self.size))._replace(slope=zero, change=zero)
        return Search(trial, jnp.array(True), jnp.ones((), "int32"))


class Armijo(StepRule):
    """The first of the steps `initial * shrink**m`, m = 0, 1, ..., that lowers the cost enough.

    This is definition 4.2.2 of Absil, Mahony and Sepulchre, *Optimization Algorithms on Matrix Manifolds*.
    `initial` does not adapt to the scale of the cost; `Backtracking` does.

    Attributes:
        initial: The first step size, as a multiple of the direction.
        shrink: The factor after each rejected step.
        sufficient_decrease: The least share of the decrease that the slope promises.
        max_evals: The most trials in one search.
    """

    initial: float = 1.0
    shrink: float = 0.5
    sufficient_decrease: float = 1e-4
    max_evals: int = static(default=100, kw_only=True)

    def __post_init__(self) -> None:
        check_range("initial", self.initial)
        check_range("shrink", self.shrink, 0, 1)
        check_range("sufficient_decrease", self.sufficient_decrease, 0, 1)
        check_count("max_evals", self.max_evals)

    def _search(self, line: Line) -> Search:
        return _backtrack(line, self.initial, lambda _: self.shrink, self.sufficient_decrease, self.max_evals)


class Backtracking(StepRule):
    """Armijo's condition, from a first trial that follows the last search, shortened by interpolation.

    Attributes:
        sufficient_decrease: The least share of the decrease that the slope promises.
        max_evals: The most trials in one search.
    """

    sufficient_decrease: float = 1e-4
    max_evals: int = static(default=40, kw_only=True)

    def __post_init__(self) -> None:
        check_range("sufficient_decrease", self.sufficient_decrease, 0, 1)
        check_count("max_evals", self.max_evals)

    def _search(self, line: Line) -> Search:
        shrink = lambda trial: shrinkage(trial.t * line.slope, trial.change)
        return _backtrack(line, line.pace.guess, shrink, self.sufficient_decrease, self.max_evals, line.pace.slack)


class BarzilaiBorwein(Backtracking):
    """The step `<s, s> / <s, y>` for `GradientDescent`, where s is the last step and y the change of gradient.

    The cost may rise: a step is shortened only if it fails Armijo's condition against a running mean of past costs,
    as in Zhang and Hager, *A nonmonotone line search technique* (2004).

    Attributes:
        sufficient_decrease: The least share of the decrease that the slope promises.
        max_evals: The most trials in one search.
        averaging: The weight of the past in the running mean. 0 makes the rule monotone.
    """

    averaging: float = 0.95

    _monotone: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("averaging", self.averaging, 0, 1, closed=True)

    def _search(self, line: Line) -> Search:
        search = super()._search(line)
        return search._replace(slack=self.averaging * (line.pace.slack - search.trial.change))
