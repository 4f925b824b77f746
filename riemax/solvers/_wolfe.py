"""Line searches that bracket a minimum and close in on it by interpolation."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.checks import check_count, check_range
from riemax._core.pytree import static
from riemax.solvers._line_search import Line, Search, StepRule, Trial

_MOST_GROWTH = 10.0  # Of the step, per trial, while no minimum is bracketed.
_MARGIN = 0.01  # Trials keep this share of the bracket from its ends, so that it always shrinks.


class _End(NamedTuple):
    t: Array
    change: Array
    slope: Array


class _Bracket(NamedTuple):
    """A minimum lies between `low`, where the cost has fallen and still falls, and `high`, which starts at infinity."""

    low: _End
    high: _End
    best: Trial  # The last trial that lowered the cost enough.
    t: Array  # The next trial.
    done: Array
    evals: Array


def _cubic_minimum(a: _End, b: _End) -> Array:
    """The minimiser of the cubic with these values and slopes; NaN if there is none."""
    mean = (b.change - a.change) / (b.t - a.t)
    size = jnp.maximum(jnp.maximum(abs(a.slope), abs(b.slope)), abs(mean))  # Squares of slopes could overflow.
    first, last = a.slope / size, b.slope / size
    bend = first + last - 3 * mean / size
    root = jnp.sqrt(bend**2 - first * last)
    return b.t - (b.t - a.t) * (last + root - bend) / (last - first + 2 * root)


class Wolfe(StepRule):
    """A step that meets the strong Wolfe conditions along the retraction.

    Attributes:
        sufficient_decrease: The least share of the decrease that the first slope promises.
        curvature: The most that may remain of the slope, in absolute value.
        max_evals: The most trials in one search. After that, a step that only lowers the cost will do.
    """

    sufficient_decrease: float = 1e-4
    curvature: float = 0.1
    max_evals: int = static(default=40, kw_only=True)

    def __post_init__(self) -> None:
        check_range("curvature", self.curvature, 0, 1)
        check_range("sufficient_decrease", self.sufficient_decrease, 0, 1)
        check_range("curvature - sufficient_decrease", self.curvature - self.sufficient_decrease)
        check_count("max_evals", self.max_evals)

    def _search(self, line: Line) -> Search:
        return _bracket_search(line, self.sufficient_decrease, self.curvature, self.max_evals)


class ExactLineSearch(StepRule):
    """The step to a local minimum of the cost along the retraction.

    Attributes:
        rtol: The most that may remain of the slope; by default the square root of the machine epsilon.
        max_evals: The most trials in one search. After that, a step that only lowers the cost will do.
    """

    rtol: float | None = None
    max_evals: int = static(default=40, kw_only=True)

    def __post_init__(self) -> None:
        check_range("rtol", self.rtol, 0, 1)
        check_count("max_evals", self.max_evals)

    def _search(self, line: Line) -> Search:
        rtol = tree.eps(line.state.x) ** 0.5 if self.rtol is None else self.rtol
        return _bracket_search(line, 0, rtol, self.max_evals)


def _bracket_search(line: Line, sufficient_decrease: Any, curvature: Any, max_evals: int) -> Search:
    def refine(bracket: _Bracket) -> _Bracket:
        trial = line.at(bracket.t)
        end = _End(trial.t, trial.change, trial.slope)
        enough = line.decreases(trial, sufficient_decrease)
        flat = enough & (abs(trial.slope) <= -curvature * line.slope)
        short = enough & (trial.slope < 0)
        low, high = tree.where(short, end, bracket.low), tree.where(short, bracket.high, end)

        unbounded, width = jnp.isinf(high.t), high.t - low.t
        t = _cubic_minimum(*tree.where(unbounded, (bracket.low, end), (low, high)))
        outside = jnp.where(t > low.t, jnp.clip(t, 1.1 * low.t, _MOST_GROWTH * low.t), _MOST_GROWTH * low.t)
        inside = jnp.clip(t, low.t + _MARGIN * width, high.t - _MARGIN * width)
        # Where interpolation fails, or creeps, cut blindly: deep from the origin, since the scale may be far off.
        creeping = (low.t > 0) & (width > 0.9 * (bracket.high.t - bracket.low.t))
        inside = jnp.where(jnp.isnan(t) | creeping, low.t + jnp.where(low.t > 0, 0.5, 0.1) * width, inside)
        # Slopes that still disagree across so narrow a bracket are rounding noise, or a kink.
        collapsed = width <= (_MARGIN * curvature + 4 * tree.eps(t)) * low.t
        best = tree.where(enough, trial, bracket.best)
        return _Bracket(low, high, best, jnp.where(unbounded, outside, inside), flat | collapsed, bracket.evals + 1)

    zero = jnp.zeros_like(line.slope)
    ends = _End(zero, zero, line.slope), _End(zero + jnp.inf, zero, zero)
    first = _Bracket(*ends, line.origin(), line.pace.guess.astype(zero.dtype), jnp.array(False), jnp.zeros((), "int32"))
    last = lax.while_loop(lambda bracket: ~bracket.done & (bracket.evals < max_evals), refine, first)
    return Search(last.best, last.best.t > 0, last.evals)
