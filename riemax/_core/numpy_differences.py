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


class _Estimate(NamedTuple):
    slope: Any
    change: float  # Of the function, over the step.
    misfit: float  # Of the parabola, relative to that change. At least what rounding explains.


def jacobian_by_differences(function: Callable[[np.ndarray], Any], x: np.ndarray) -> np.ndarray:
    """The derivatives in each entry of the vector x, along the last axis."""
    centre = np.asarray(function(x))
    jacobian = np.empty(centre.shape + x.shape)
    for i in range(len(x)):
        axis = np.zeros_like(x)
        axis[i] = 1
        jacobian[..., i] = _derivative(function, x, axis, centre)
    return jacobian


def derivative_along(function: Callable[[np.ndarray], Any], x: np.ndarray, v: np.ndarray) -> Any:
    centre = np.asarray(function(x))
    return _derivative(function, x, v, centre) if v.any() else np.zeros_like(centre)


def _derivative(
    function: Callable[[np.ndarray], Any], x: np.ndarray, v: np.ndarray, centre: np.ndarray
) -> Any:
    if not (np.isfinite(centre).all() and np.isfinite(v).all()):
        return np.full_like(centre, np.nan)
    change = lambda t: np.asarray(function(x + t * v)) - centre
    rounding = _EPS * _size(centre)
    is_lost = lambda estimate: estimate.change * _ACCURACY <= rounding

    usual_step = _EPS ** (1 / 3) / _size(v / np.maximum(abs(x), 1))
    best = usual = _estimate(change, usual_step, rounding)
    for grow in (True,) if is_lost(usual) else (False, True):
        last, step = usual, usual_step
        for _ in range(_MOST_TRIES):
            if best.misfit <= _ACCURACY:
                return best.slope
            step *= _FACTOR ** (2 if grow else -2)
            new = _estimate(change, step, rounding)
            # No rounding hides so large a change: the function is constant around x.
            if last.change == 0 and new.change > _NEAR_FIT * _size(centre):
                break
            past_the_best = best.misfit <= min(new.misfit, _NEAR_FIT)
            at_the_limit = not np.isfinite(new.change) if grow else is_lost(new)
            best, last = (new if new.misfit < best.misfit else best), new
            if past_the_best or at_the_limit:
                break
    return best.slope if best.misfit <= _NEAR_FIT else usual.slope


def _estimate(change: Callable[[float], np.ndarray], h: float, rounding: float) -> _Estimate:
    """The slope from the changes at plus and minus h and h / 4, with an error of order h^4."""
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
    return _Estimate(slope, size, misfit if np.isfinite(misfit) else np.inf)


def _size(values: np.ndarray) -> float:
    return float(np.max(abs(values), initial=0))
