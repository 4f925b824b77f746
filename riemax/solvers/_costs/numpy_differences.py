"""Central differences of NumPy functions, with a step that adapts to the units of each variable.

The usual step, eps^(1/3) of the variable's size or of 1, suits variables whose scale is about 1. So
it is only the first try. A step is right if the function changes by far more than its rounding, and
if the parabola through three points predicts two more. Nocedal and Wright, Numerical Optimization,
section 8.1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_EPS = float(np.finfo(float).eps)
_ACCURACY = _EPS**0.25  # Of the parabola's prediction, relative to the change of the function.
_NEAR_FIT = 1 / 32  # A kink fits worse than this at every step.
_FACTOR = 4  # Between the outer and the inner pair of points. Its square lies between two tries.
_MOST_TRIES = 12  # The step then spans 14 orders of magnitude each way.


Function = Callable[[np.ndarray], Any]


class _Estimate(NamedTuple):
    step: float
    slope: Any
    change: float  # Of the function, over the step.
    misfit: float  # Of the parabola, relative to that change. At least what rounding explains.


def jacobian_by_differences(function: Function, x: np.ndarray) -> np.ndarray:
    """The derivatives in each entry of the vector x, along the last axis."""
    centre = np.asarray(function(x))
    jacobian = np.empty(centre.shape + x.shape)
    for i in range(len(x)):
        jacobian[..., i] = _best_estimate(function, x, _axis(x, i), centre).slope
    return jacobian


def derivative_along(function: Function, x: np.ndarray, v: np.ndarray) -> Any:
    centre = np.asarray(function(x))
    return _best_estimate(function, x, v, centre).slope if v.any() else np.zeros_like(centre)


def steps_for_curvature(function: Function, x: np.ndarray) -> np.ndarray:
    """A step in each entry for second differences, which need a longer one if the fit allows.

    It is long enough at the usual eps^(1/4), and once it changes the function by that share.
    """
    centre, steps = np.asarray(function(x)), np.empty_like(x)
    for i in range(len(x)):
        axis = _axis(x, i)
        best = _best_estimate(function, x, axis, centre)
        least_step = best.step * _EPS ** (1 / 4 - 1 / 3)
        for _ in range(_MOST_TRIES):
            visible = best.change == 0 or best.change >= _ACCURACY * _size(centre)
            if visible and best.step >= least_step:
                break
            longer = _estimate(function, x, axis, centre, best.step * _FACTOR**2)
            if longer.misfit > _ACCURACY and longer.change != 0:
                break
            best = longer
        steps[i] = best.step
    return steps


def hessian_from_values(
    function: Function, x: np.ndarray, v: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """The Hessian times v, by mixed differences. No entry moves by more than twice its step."""
    if not v.any():
        return np.zeros_like(x)
    h = 1 / _size(v / steps)
    slope_along_v = lambda y: (function(y + h * v) - function(y - h * v)) / (2 * h)
    product = np.empty_like(x)
    for i, step in enumerate(steps):
        move = step * _axis(x, i)
        product[i] = (slope_along_v(x + move) - slope_along_v(x - move)) / (2 * step)
    return product


def _axis(x: np.ndarray, i: int) -> np.ndarray:
    axis = np.zeros_like(x)
    axis[i] = 1
    return axis


def _best_estimate(
    function: Function, x: np.ndarray, v: np.ndarray, centre: np.ndarray
) -> _Estimate:
    """Try shorter steps than the usual one, then longer ones, until one fits."""
    if not (np.isfinite(centre).all() and np.isfinite(v).all()):
        return _Estimate(np.nan, np.full_like(centre, np.nan), np.nan, np.inf)
    is_lost = lambda estimate: estimate.change * _ACCURACY <= _EPS * _size(centre)

    usual_step = _EPS ** (1 / 3) / _size(v / np.maximum(abs(x), 1))
    best = usual = _estimate(function, x, v, centre, usual_step)
    for grow in (True,) if is_lost(usual) else (False, True):
        last, step = usual, usual_step
        for _ in range(_MOST_TRIES):
            if best.misfit <= _ACCURACY:
                return best
            step *= _FACTOR ** (2 if grow else -2)
            new = _estimate(function, x, v, centre, step)
            # No rounding hides so large a change: the function is constant around x.
            if last.change == 0 and new.change > _NEAR_FIT * _size(centre):
                break
            past_the_best = best.misfit <= min(new.misfit, _NEAR_FIT)
            at_the_limit = not np.isfinite(new.change) if grow else is_lost(new)
            best, last = (new if new.misfit < best.misfit else best), new
            if past_the_best or at_the_limit:
                break
    return best if best.misfit <= _NEAR_FIT else usual


def _estimate(
    function: Function, x: np.ndarray, v: np.ndarray, centre: np.ndarray, h: float
) -> _Estimate:
    """The slope from the changes at plus and minus h and h / 4, with an error of order h^4."""
    change = lambda t: np.asarray(function(x + t * v)) - centre
    rounding = _EPS * _size(centre)
    with np.errstate(all="ignore"):
        ahead, behind = change(h), change(-h)
        near_ahead, near_behind = change(h / _FACTOR), change(-h / _FACTOR)
        odd, near_odd = (ahead - behind) / 2, (near_ahead - near_behind) / 2
        even, near_even = (ahead + behind) / 2, (near_ahead + near_behind) / 2

        odd_misfit = _FACTOR * near_odd - odd
        even_misfit = near_even - even / _FACTOR**2
        slope = (_FACTOR * near_odd + odd_misfit / (_FACTOR**2 - 1)) / h  # Richardson.
        size = _size(odd) + _size(even)
        misfit = np.divide(_size(odd_misfit) + _size(even_misfit) + rounding, size)
    return _Estimate(h, slope, size, misfit if np.isfinite(misfit) else np.inf)


def _size(values: np.ndarray) -> float:
    return float(abs(values).max(initial=0))
