"""The step-rule interface: a line, trials along it, and the rule that picks one of them."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.checks import check_type
from riemax._core.pytree import Pytree
from riemax._core.tree import Tree
from riemax.solvers._cost_change import cost_change
from riemax.solvers._problem import Problem, Sample
from riemax.solvers._solver import Solver
from riemax.solvers._state import Iterate, State, current

# The next guess over the last step size: at most, and where the cost curves downwards.
_MOST_GROWTH, _CONCAVE_GROWTH = 1e3, 4.0


class Trial(Pytree):
    """A point of a line.

    Attributes:
        t: Its step size.
        slope: The derivative of the cost in t there.
        change: The cost there less that at t = 0. It is NaN unless cost and slope are finite.
    """

    t: Array
    slope: Array
    change: Array
    _sample: Sample


class Search(Pytree):
    """What a step rule chose.

    Attributes:
        trial: The step, from `line.at`.
        memory: The rule's next memory. By default it stays as it is.
        found: Whether the step is any good. If not, the solver stays where it is.
        cost_evals: The trials that the search took.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> class Cautious(rx.StepRule):
        ...     def search(self, line):
        ...         trial = line.at(0.3)
        ...         return rx.Search(trial, found=trial.change < 0)
        >>> solver = rx.GradientDescent(Cautious())
        >>> print(f"{rx.minimize(jnp.sum, rx.Sphere(4), solver=solver, atol=1e-2).value:.2f}")
        -2.00
    """

    trial: Trial
    memory: Any = None
    found: Any = True
    cost_evals: Any = 1


class Step(Pytree):
    """The outcome of following a line.

    Attributes:
        to: Where to move. It is the start of the line if no step was `found`.
        t: The step size.
        found: Whether the rule found a step.
        cost_evals: The trials that it took.
        guess: A step size for a next line like this one.
        memory: The rule's next memory.
    """

    to: Iterate
    t: Array
    found: Array
    cost_evals: Array
    guess: Array
    memory: Any


class Line(Pytree):
    """The curve `t -> retract(state.x, t direction)`, along which the cost falls at first.

    A solver makes one and calls `follow`. A step rule is given one and calls `at`.

    Attributes:
        problem: The problem.
        state: Where the line starts.
        direction: A tangent vector there.
        memory: The step rule's memory.
        guess: The step size that the solver expects to be about right.
        slope: The derivative of the cost at t = 0. By default it is computed.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> class Descent(rx.Solver):
        ...     def move(self, problem, state, tol):
        ...         rule = rx.Armijo(initial=0.3)
        ...         line = rx.Line(problem, state, -state.grad, rule.init_memory(problem, state))
        ...         return rx.Move(line.follow(rule).to)
        >>> print(f"{rx.minimize(jnp.sum, rx.Sphere(4), solver=Descent(), atol=1e-2).value:.2f}")
        -2.00
    """

    problem: Problem
    state: State
    direction: Tree
    memory: Any
    guess: Any = 1.0
    slope: Any = None

    def __post_init__(self) -> None:
        slope = self.slope
        if slope is None:
            slope = self.problem.manifold.inner(self.state.x, self.state.grad, self.direction)
        self._set(slope=slope, guess=jnp.asarray(self.guess, slope.dtype))

    def at(self, t: Any) -> Trial:
        """Evaluate the cost at the step size t."""
        t = jnp.asarray(t, self.slope.dtype)
        sample, slope = self.problem._along(self.state.x, self.direction, t)
        slope = slope.astype(t.dtype)
        change = cost_change(self.problem, self.state, sample.value, t * self.slope, t * slope)
        return Trial(t, slope, change, sample)

    def origin(self) -> Trial:
        """The trial at t = 0, without an evaluation: a first value for a loop over trials."""
        state, zero = self.state, jnp.zeros_like(self.slope)
        no_gradient = tree.zeros_like(state.x)
        return Trial(zero, self.slope, zero, Sample(state.x, state.value, no_gradient, state.aux))

    def decreases(self, trial: Trial, fraction: Any, slack: Any = 0) -> Array:
        """Armijo's condition: `change <= fraction * t * slope + slack`, for a positive t."""
        return (trial.t > 0) & (trial.change <= slack + fraction * trial.t * self.slope)

    def follow(self, rule: "StepRule") -> Step:
        """Let the rule choose a step."""
        search = rule.search(self)
        check_type(f"the result of {type(rule).__name__}.search", search, Search, "an rx.Search")
        trial = search.trial
        check_type("trial", trial, Trial, "the result of line.at(t)")
        found = search.found & (trial.t != 0) & (self.slope <= 0)
        to = tree.where(found, self.problem._iterate(trial._sample), current(self.state))

        # The secant step: where the slope would vanish if it were linear in t.
        flattening = 1 - trial.slope / self.slope
        secant = jnp.minimum(1 / flattening, _MOST_GROWTH)
        growth = jnp.where(flattening > 0, secant, _CONCAVE_GROWTH)
        guess = jnp.where(found, growth * trial.t, self.guess)

        memory = self.memory if search.memory is None else search.memory
        return Step(to, trial.t, found, search.cost_evals, guess, memory)


class StepRule(Pytree, abc.ABC):
    """How far to go along a direction, as an immutable pytree of settings.

    To write one, subclass this with the settings as fields, and define `search` and perhaps
    `init_memory`. Any solver with a `line_search` then takes it.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> class Shrinking(rx.StepRule):
        ...     def init_memory(self, problem, here):
        ...         return 0.5
        ...     def search(self, line):
        ...         return rx.Search(line.at(line.memory), memory=0.99 * line.memory)
        >>> solver = rx.GradientDescent(Shrinking())
        >>> print(f"{rx.minimize(jnp.sum, rx.Sphere(4), solver=solver, atol=1e-3).value:.4f}")
        -2.0000
    """

    _monotone: ClassVar[bool] = False  # As for `Solver`.

    def init_memory(self, problem: Problem, here: Iterate) -> Any:
        """What the rule remembers at the start: any pytree of arrays. By default the number 0."""
        return jnp.zeros_like(here.grad_norm)

    @abc.abstractmethod
    def search(self, line: Line) -> Search:
        """Choose a step. This is traced, so it loops by `lax.while_loop`."""

    def _rehearse(self, problem: Problem, state: State) -> Any:
        return state, self.search(Line(problem, state, state.grad, state.memory))


class LineSearchSolver(Solver):
    """A solver that picks a direction and leaves the step size to a rule."""

    line_search: StepRule

    def __post_init__(self) -> None:
        check_step_rule(self.line_search)

    @property
    def _monotone(self) -> bool:  # type: ignore[override]
        return self.line_search._monotone


def check_step_rule(rule: Any) -> None:
    check_type("line_search", rule, StepRule, "a step rule such as rx.Armijo()")


class LastSearch(NamedTuple):
    """What one search hands to the next. Saved states hold it under the name `pace`."""

    guess: Array
    slack: Any  # The rule's memory, named after what `BarzilaiBorwein` keeps there.


def steepest_line(problem: Problem, state: State, last: LastSearch) -> Line:
    direction, slope = tree.neg(state.grad), -(state.grad_norm**2)
    return Line(problem, state, direction, last.slack, last.guess, slope)
