"""What solvers share that compare the values of a cloud of points, and shrink it onto a minimum.

A cloud can shrink onto a point that is no minimum. So it only proposes: differences at the best
point confirm, and a cloud that has collapsed without that starts again.
"""

import abc
from dataclasses import KW_ONLY
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.checks import check_range
from riemax._core.status import Status, first_status
from riemax._core.tree import Tree
from riemax._jax.control import when
from riemax.solvers._coordinates import orthonormal_basis
from riemax.solvers._derivative_free.problem import (
    ESTIMATE_EVALS,
    KINK_EVALS,
    ValuesOnlySolver,
    difference_step,
    estimate_gradient,
    has_kink,
)
from riemax.solvers._problem import Problem
from riemax.solvers._rounding import ULPS, least_noise
from riemax.solvers._solver import Move
from riemax.solvers._state import Iterate, State
from riemax.solvers._tangent import TangentSpace

_NARROWING = 0.1  # Of the radius, after a cloud has drifted off the best point and settled higher.


class Trial(NamedTuple):
    """A point with its cost, which is infinite wherever it is no finite number."""

    x: Tree
    value: Array
    aux: Any


def try_point(problem: Problem, x: Tree) -> Trial:
    value, aux = problem._function(x)
    return Trial(x, jnp.where(jnp.isfinite(value) & tree.all_finite(x), value, jnp.inf), aux)


def best_of(trials: Trial) -> Trial:
    return tree.index(trials, jnp.argmin(trials.value))


def better(new: Trial, old: Trial) -> Trial:
    return tree.where(new.value < old.value, new, old)


class Cloud(NamedTuple):
    """What one step of a search leaves."""

    search: Any  # What the method remembers.
    best: Trial  # Of all points so far.
    points: Tree  # Stacked.
    values: Array  # Theirs: infinite where they are not yet known.
    cost_evals: Any


class _Memory(NamedTuple):
    search: Any
    radius: Array  # With which the search started.
    first_value: Array  # The cost then.
    age: Array  # Its steps so far.


class DirectSearch(ValuesOnlySolver):
    """A subclass starts a search and advances it. This class restarts it and ends it."""

    _: KW_ONLY
    radius: float | None = None

    _share_of_extent: ClassVar[float]  # The default radius.

    def __post_init__(self) -> None:
        check_range("radius", self.radius)

    @abc.abstractmethod
    def _begin(self, space: TangentSpace, axes: Tree, precision: Any) -> Any:
        """A search around `space.x`, whose size is that of these tangent vectors."""

    @abc.abstractmethod
    def _advance(self, problem: Problem, search: Any, best: Trial, steps: Array) -> Cloud: ...

    def _axes_after(self, search: Any, space: TangentSpace) -> Tree:
        """The axes of the search that follows this one, of which the longest has the length 1."""
        return _orthonormal_axes(space)

    def init_memory(self, problem: Problem, here: Iterate) -> _Memory:
        space = TangentSpace(problem.manifold, here.x)
        radius = self._share_of_extent * space.extent() if self.radius is None else self.radius
        radius = jnp.asarray(radius, here.grad_norm.dtype)
        return self._start(space, _orthonormal_axes(space), radius, here.value)

    def _awaits_test(self, state: State, tol: Array) -> Array:
        return self._gradient_counts(state) & (state.decrease < jnp.inf)

    def _still_fits(self, problem: Problem, old: State, fresh: State) -> bool:
        return True  # The gradient is the cloud's estimate, which a new start would not repeat.

    def _start(self, space: TangentSpace, axes: Tree, radius: Array, value: Array) -> _Memory:
        search = self._begin(space, tree.scale(radius, axes), value.dtype)
        return _Memory(search, radius, value, jnp.int32(0))

    def move(self, problem: Problem, state: State, tol: Array) -> Move:
        old: _Memory = state.memory
        best = Trial(state.x, state.value, state.aux)
        cloud = self._advance(problem, old.search, best, state.steps)
        offsets, rises = _from_lowest(cloud)
        here = _with_steepest_slope(problem, state, cloud.best, offsets, rises)
        noise_at = lambda value: least_noise(value) + tree.eps(here.x) * state.rounding.value
        noise, lowest = noise_at(here.value), jnp.min(cloud.values)
        # A cloud may settle far above the best point, where rounding is coarser.
        collapsed = _has_collapsed(here.x, offsets, rises, noise_at(lowest), old.radius)

        # After a step of the termination test, x is known better than a new cloud would say.
        tested = (old.age == 0) & (state.steps > 0) & (state.grad_norm <= tol)
        looks_level = ((here.grad_norm <= tol) | collapsed | tested) & (tol < jnp.inf)
        here, curvature = _estimate_if(looks_level, problem, here)
        # Values that agree to rounding cannot show a gradient below this.
        resolution = jnp.where(collapsed, jnp.sqrt(2 * noise) * jnp.sqrt(abs(curvature)), 0)
        is_bowl = (curvature > 0) & (here.grad_norm <= tol + resolution)
        settled = when(is_bowl, lambda _: ~has_kink(problem, here.x, here.value), is_bowl)

        drifted_off = lowest > here.value + noise

        def restart(last: _Memory) -> _Memory:
            space = TangentSpace(problem.manifold, here.x)
            axes = self._axes_after(last.search, space)
            radius = last.radius * jnp.where(drifted_off, _NARROWING, 1)
            return tree.cast_like(self._start(space, axes, radius, here.value), last)

        memory = tree.cast_like(old._replace(search=cloud.search, age=old.age + 1), old)
        memory = when(collapsed, restart, memory)

        is_restart = old.age < state.steps
        fruitless = collapsed & is_restart & ~drifted_off & (here.value >= old.first_value - noise)
        status = first_status(
            (settled, Status.CONVERGED), (fruitless, Status.STALLED), otherwise=Status.RUNNING
        )
        cost_evals = cloud.cost_evals + ESTIMATE_EVALS * looks_level + KINK_EVALS * is_bowl
        # Beside a cliff that the cloud has crossed, any slope looks small. So the differences must
        # also have spanned the bottom of the bowl.
        to_bottom = here.grad_norm / curvature
        is_spanned = collapsed | (
            to_bottom <= difference_step(TangentSpace(problem.manifold, here.x))
        )
        decrease = jnp.where(settled & is_spanned, here.grad_norm * to_bottom / 2, jnp.inf)
        return Move(here, memory, cost_evals, status=status, decrease=decrease)


def _orthonormal_axes(space: TangentSpace) -> Tree:
    if not space.manifold.dim:
        return tree.stack(tree.zeros_like(space.x))
    basis = orthonormal_basis(space)
    return jax.vmap(basis.unflatten)(basis.rows)


def _estimate_if(condition: Array, problem: Problem, here: Iterate) -> tuple[Iterate, Array]:
    """The iterate with a gradient from differences, and the curvature. Or else as it is, and 0."""
    unseen = here, jnp.zeros_like(here.grad_norm)
    look = lambda known: tree.cast_like(estimate_gradient(problem, known[0].x), unseen)
    seen, curvature = when(condition, look, unseen)
    return seen._replace(value=here.value), curvature  # A second evaluation may round otherwise.


def _from_lowest(cloud: Cloud) -> tuple[Tree, Array]:
    """The chords from the cloud's lowest point to all, and the changes of the cost along them."""
    lowest = jnp.argmin(cloud.values)
    offsets = jax.tree.map(lambda points: points - points[lowest], cloud.points)
    return offsets, cloud.values - cloud.values[lowest]


def _with_steepest_slope(
    problem: Problem, state: State, best: Trial, offsets: Tree, rises: Array
) -> Iterate:
    """The best point, with the steepest slope across the cloud in place of a gradient."""
    space = TangentSpace(problem.manifold, best.x)
    chords = jax.vmap(space.project)(offsets)
    lengths = jax.vmap(space.safe_norm)(chords)
    slopes = (rises / lengths).astype(state.grad_norm.dtype)
    slopes = jnp.where(jnp.isfinite(slopes), slopes, -1)
    steepest = jnp.argmax(slopes)
    grad = tree.scale(slopes[steepest] / lengths[steepest], tree.index(chords, steepest))
    known = (slopes[steepest] >= 0) & tree.all_finite(grad)
    grad, grad_norm = tree.where(known, (grad, slopes[steepest]), (state.grad, state.grad_norm))
    return Iterate(best.x, best.value, grad, grad_norm, best.aux)


def _has_collapsed(x: Tree, offsets: Tree, rises: Array, noise: Array, radius: Array) -> Array:
    """Whether rounding hides the differences between the values, or between the points."""
    is_lost = lambda entries, chords: jnp.all(
        abs(chords) <= ULPS * tree.eps(x) * (abs(entries) + tree.eps(x) * radius)
    )
    lost = jnp.stack(jax.tree.leaves(jax.tree.map(is_lost, x, offsets))).all()
    return lost | jnp.all(rises <= noise)
