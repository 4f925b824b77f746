"""Line searches that bracket a minimum and close in on it by interpolation.

Nocedal and Wright, Numerical Optimization, algorithms 3.5 and 3.6, as one loop.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.checks import check_count, check_range
from riemax._core.pytree import static
from riemax.solvers._line_search.line import Line, Search, StepRule, Trial

_MOST_GROWTH = 10.0  # Of the step, per trial, while no minimum is bracketed.
_MARGIN = 0.01  # Trials keep this share of the bracket from its ends, so that it always shrinks.


class Wolfe(StepRule):
    """A step that meets the strong Wolfe conditions along the retraction:

        f(t) - f(0) <= sufficient_decrease * t * f'(0)
        |f'(t)| <= curvature * |f'(0)|

    See Nocedal and Wright, *Numerical Optimization*, section 3.5.

    Args:
        sufficient_decrease: The least share of the decrease that the first slope promises.
        curvature: The most that may remain of the slope, in absolute value.
        max_evals: The most trials in one search. After that, a step that lowers the cost will do.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> solver = rx.ConjugateGradient(rx.Wolfe(curvature=0.4))
        >>> result = rx.minimize(jnp.sum, rx.Sphere(4), solver=solver, atol=1e-3)
        >>> print(f"{result.success} {result.value:.4f}")
        True -2.0000
    """

    sufficient_decrease: float = 1e-4
    curvature: float = 0.1
    max_evals: int = static(default=40, kw_only=True)

    _monotone: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_range("curvature", self.curvature, 0, 1)
        check_range("sufficient_decrease", self.sufficient_decrease, 0, 1)
        check_range("curvature - sufficient_decrease", self.curvature - self.sufficient_decrease)
        check_count("max_evals", self.max_evals)

    def search(self, line: Line) -> Search:
        return _bracket_search(line, self.sufficient_decrease, self.curvature, self.max_evals)


class ExactLineSearch(StepRule):
    """The step to a local minimum of the cost along the retraction: `|f'(t)| <= rtol * |f'(0)|`.

    Args:
        rtol: By default the square root of the machine epsilon.
        max_evals: The most trials in one search. After that, a step that lowers the cost will do.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> solver = rx.GradientDescent(rx.ExactLineSearch())
        >>> result = rx.minimize(jnp.sum, rx.Sphere(4), solver=solver, atol=1e-3)
        >>> print(f"{result.success} {result.value:.4f}")
        True -2.0000
    """

    rtol: float | None = None
    max_evals: int = static(default=40, kw_only=True)

    _monotone: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_range("rtol", self.rtol, 0, 1)
        check_count("max_evals", self.max_evals)

    def search(self, line: Line) -> Search:
        rtol = tree.eps(line.state.x) ** 0.5 if self.rtol is None else self.rtol
        return _bracket_search(line, 0, rtol, self.max_evals)


class _End(NamedTuple):
    t: Array
    change: Array
    slope: Array


class _Bracket(NamedTuple):
    """A minimum lies between `low`, where the cost has fallen and still falls, and `high`."""

    low: _End
    high: _End  # At infinity until a trial overshoots.
    best: Trial  # The last trial that lowered the cost enough.
    t: Array  # The next trial.
    done: Array
    evals: Array


def _bracket_search(line: Line, sufficient_decrease: Any, curvature: Any, max_evals: int) -> Search:
    def refine(old: _Bracket) -> _Bracket:
        trial = line.at(old.t)
        end = _End(trial.t, trial.change, trial.slope)
        decreases = line.decreases(trial, sufficient_decrease)
        flat = abs(trial.slope) <= -curvature * line.slope

        too_short = decreases & (trial.slope < 0)
        low = tree.where(too_short, end, old.low)
        high = tree.where(too_short, old.high, end)
        is_open = jnp.isinf(high.t)
        t = _cubic_minimum(*tree.where(is_open, (old.low, end), (low, high)))
        old_width = old.high.t - old.low.t
        t = jnp.where(is_open, _beyond(low.t, t), _between(low.t, high.t, t, old_width))

        # Slopes that still disagree across so narrow a bracket are rounding noise, or a kink.
        collapsed = high.t - low.t <= (_MARGIN * curvature + 4 * tree.eps(t)) * low.t
        best = tree.where(decreases, trial, old.best)
        return _Bracket(low, high, best, t, (decreases & flat) | collapsed, old.evals + 1)

    zero = jnp.zeros_like(line.slope)
    first = _Bracket(
        low=_End(zero, zero, line.slope),
        high=_End(zero + jnp.inf, zero, zero),
        best=line.origin(),
        t=line.guess,
        done=jnp.array(False),
        evals=jnp.zeros((), "int32"),
    )
    last = lax.while_loop(lambda b: ~b.done & (b.evals < max_evals), refine, first)
    return Search(last.best, found=last.best.t > 0, cost_evals=last.evals)


def _cubic_minimum(a: _End, b: _End) -> Array:
    """The minimiser of the cubic with these values and slopes, or NaN: equation 3.59."""
    mean_slope = (b.change - a.change) / (b.t - a.t)
    # Scaled, since squares of slopes could overflow.
    size = jnp.maximum(jnp.maximum(abs(a.slope), abs(b.slope)), abs(mean_slope))
    first, last = a.slope / size, b.slope / size
    d1 = first + last - 3 * mean_slope / size
    d2 = jnp.sqrt(d1**2 - first * last)
    return b.t - (b.t - a.t) * (last + d2 - d1) / (last - first + 2 * d2)


def _beyond(low: Array, t: Array) -> Array:
    """The extrapolated step t, safeguarded."""
    longest = _MOST_GROWTH * low
    return jnp.where(t > low, jnp.clip(t, 1.1 * low, longest), longest)


def _between(low: Array, high: Array, t: Array, old_width: Array) -> Array:
    """The interpolated step t, safeguarded."""
    width = high - low
    shrinks_slowly = (low > 0) & (width > 0.9 * old_width)
    # From the origin, cut deeper than bisection would: the scale of t may be far off.
    blind_cut = low + jnp.where(low > 0, 0.5, 0.1) * width
    inside = jnp.clip(t, low + _MARGIN * width, high - _MARGIN * width)
    return jnp.where(jnp.isnan(t) | shrinks_slowly, blind_cut, inside)
