"""Step rules that try one step size, and then only shorter ones."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from riemax._core.checks import check_count, check_range
from riemax._core.pytree import static
from riemax.solvers._line_search.line import Line, Search, StepRule, Trial

_LEAST_FACTOR, _LARGEST_FACTOR = 0.1, 0.5  # Interpolation is trusted between these.


def shrinkage(slope: Array, change: Array) -> Array:
    """The factor for a rejected step: the minimiser of a parabola.

    The parabola has this slope at 0 and this change at 1. Nocedal and Wright, equation 3.58.
    """
    factor = slope / (2 * (slope - change))
    return jnp.where(factor > _LEAST_FACTOR, jnp.minimum(factor, _LARGEST_FACTOR), _LEAST_FACTOR)


def _backtrack(
    line: Line,
    first: Any,
    shrink: Callable[[Trial], Any],
    fraction: Any,
    max_evals: int,
    slack: Any = 0,
) -> Search:
    def retry(search: Search) -> Search:
        shorter = shrink(search.trial) * search.trial.t
        trial = line.at(jnp.where(search.cost_evals == 0, first, shorter))
        found = line.decreases(trial, fraction, slack)
        return Search(trial, found=found, cost_evals=search.cost_evals + 1)

    def unfinished(search: Search) -> Array:
        return ~search.found & (search.cost_evals < max_evals)

    none = Search(line.origin(), found=jnp.array(False), cost_evals=jnp.zeros((), "int32"))
    return lax.while_loop(unfinished, retry, none)


class FixedStep(StepRule):
    """The same multiple of the direction at every step, whatever the cost does.

    Args:
        size: The step size.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> solver = rx.GradientDescent(rx.FixedStep(0.3))
        >>> result = rx.minimize(jnp.sum, rx.Sphere(4), solver=solver, atol=1e-3)
        >>> print(f"{result.success} {result.value:.4f}")
        True -2.0000
    """

    size: float

    def __post_init__(self) -> None:
        check_range("size", self.size)

    def search(self, line: Line) -> Search:
        zero = jnp.zeros_like(line.slope)
        # Without its slope, the trial compiles to no derivative of the retraction.
        return Search(line.at(self.size)._replace(slope=zero, change=zero))


class Armijo(StepRule):
    """The first of the steps `initial * shrink**m`, m = 0, 1, ..., that lowers the cost enough.

    Enough is `f(t) - f(0) <= sufficient_decrease * t * f'(0)`. This is definition 4.2.2 of Absil,
    Mahony and Sepulchre, *Optimization Algorithms on Matrix Manifolds*. `initial` does not adapt to
    the scale of the cost; `Backtracking` does.

    Args:
        initial: The first step size, as a multiple of the direction.
        shrink: The factor after each rejected step.
        sufficient_decrease: The least share of the decrease that the slope promises.
        max_evals: The most trials in one search.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> solver = rx.GradientDescent(rx.Armijo(initial=2.0, shrink=0.25))
        >>> result = rx.minimize(jnp.sum, rx.Sphere(4), solver=solver, atol=1e-3)
        >>> print(f"{result.success} {result.value:.4f}")
        True -2.0000
    """

    initial: float = 1.0
    shrink: float = 0.5
    sufficient_decrease: float = 1e-4
    max_evals: int = static(default=100, kw_only=True)

    _monotone: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_range("initial", self.initial)
        check_range("shrink", self.shrink, 0, 1)
        check_range("sufficient_decrease", self.sufficient_decrease, 0, 1)
        check_count("max_evals", self.max_evals)

    def search(self, line: Line) -> Search:
        shrink = lambda _: self.shrink
        return _backtrack(line, self.initial, shrink, self.sufficient_decrease, self.max_evals)


class Backtracking(StepRule):
    """Armijo's condition, from a first trial that follows the last search.

    A rejected step is replaced by the minimiser of the parabola through `f(0)`, `f'(0)` and `f(t)`.
    See Nocedal and Wright, *Numerical Optimization*, section 3.5.

    Args:
        sufficient_decrease: The least share of the decrease that the slope promises.
        max_evals: The most trials in one search.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> solver = rx.GradientDescent(rx.Backtracking(sufficient_decrease=0.1))
        >>> result = rx.minimize(jnp.sum, rx.Sphere(4), solver=solver, atol=1e-3)
        >>> print(f"{result.success} {result.value:.4f}")
        True -2.0000
    """

    sufficient_decrease: float = 1e-4
    max_evals: int = static(default=40, kw_only=True)

    _monotone: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_range("sufficient_decrease", self.sufficient_decrease, 0, 1)
        check_count("max_evals", self.max_evals)

    def search(self, line: Line) -> Search:
        return self._search_with(line, slack=0)

    def _search_with(self, line: Line, slack: Any) -> Search:
        shrink = lambda trial: shrinkage(trial.t * line.slope, trial.change)
        return _backtrack(line, line.guess, shrink, self.sufficient_decrease, self.max_evals, slack)


class BarzilaiBorwein(Backtracking):
    """The step `<s, s> / <s, y>` for `GradientDescent`.

    Here s is the last step and y the change of gradient. The cost may rise: a step is shortened
    only if it fails Armijo's condition against a running mean of past costs, as in Zhang and Hager,
    *A nonmonotone line search technique* (2004).

    Args:
        sufficient_decrease: The least share of the decrease that the slope promises.
        max_evals: The most trials in one search.
        averaging: The weight of the past in the running mean. 0 makes the rule monotone.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> solver = rx.GradientDescent(rx.BarzilaiBorwein())
        >>> result = rx.minimize(jnp.sum, rx.Sphere(4), solver=solver, atol=1e-3)
        >>> print(f"{result.success} {result.value:.4f}")
        True -2.0000
    """

    averaging: float = 0.95

    _monotone: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("averaging", self.averaging, 0, 1, closed=True)

    def search(self, line: Line) -> Search:
        """The guess is already that step. The memory is the running mean less the current cost."""
        search = self._search_with(line, slack=line.memory)
        slack = self.averaging * (line.memory - search.trial.change)
        return search._replace(memory=jnp.where(search.found, slack, 0))
