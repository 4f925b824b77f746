"""The method of multipliers."""

import enum
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.checks import check_count, check_type
from riemax._core.pool import OUTER
from riemax._core.pytree import Pytree, static
from riemax._core.status import Status, first_status
from riemax._core.tree import Tree
from riemax.solvers._interface.composite import CompositeProblem
from riemax.solvers._interface.problem import Problem
from riemax.solvers._interface.rounding import MARGIN, ULPS, Noise
from riemax.solvers._interface.self_testing import SelfTestingSolver
from riemax.solvers._interface.solver import Move, Solver, start
from riemax.solvers._interface.state import Iterate, State, current
from riemax.solvers._loop.composite import CompositeSolver
from riemax.solvers._loop.driver import Driver
from riemax.solvers._loop.review import LEAST_PRODUCTS, review
from riemax.solvers._loop.stopping import Stopping
from riemax.solvers._methods.trust_regions import TrustRegions
from riemax.solvers._steps.kkt import (
    Units,
    constraint_noise,
    measure_units,
    refine,
    size_of,
    snap,
    with_true_subgradient,
)

_GROWTH = 10  # The first stiffness, and its factor after a step without progress.
_PROGRESS = 1 / 4  # The factor by which a step should cut the residuals.
_REDUCTION = 1e-3  # Of the gradient, in an inner solve. That ends too if x grows by its inverse.


class _Goal(enum.IntEnum):
    """What the inner solver minimises. Saved states hold these numbers."""

    COST = 0
    DISTANCE = 1  # The violations in `Units`, which decide whether the constraints can be met.
    VIOLATION = 2  # They cannot: the violations as the user measures them.


class _Memory(NamedTuple):
    multipliers: Array
    units: Units
    stiffness: Array  # Of the terms, over that of the cost.
    residuals: Array  # After the last inner solve.
    noise: Array  # Of each term at x, with 0 for the penalty's.
    reach: Array  # The largest entry of x so far, up to 1. Entries near 0 round like that.
    goal: Array
    feasible: Array  # Whether the violations are near rounding.
    awaits_test: Array
    warm: Array  # Whether another solver has found x and the multipliers, for Newton's method.

    @property
    def weights(self) -> Array:
        return self.stiffness * self.units.weights


class _Merit(Pytree):
    """The cost of an inner solve."""

    problem: CompositeProblem
    memory: _Memory

    def __call__(self, x: Tree) -> tuple[Array, None]:
        problem, memory = self.problem, self.memory
        lagrangian = problem.augmented(x, memory.multipliers, memory.weights)
        slopes = problem.split(memory.units.slopes)[0]
        slopes = jnp.where(memory.goal == _Goal.DISTANCE, slopes, tree.largest(slopes))
        # The rounding error of one constraint must not hide the violation of another.
        violations, noise = problem.violations(x), problem.split(memory.noise)[0] / 2
        violations = (violations - jnp.clip(violations, -noise, noise)) / slopes
        # Not `where`: the solve must stay where the cost is finite.
        share = (memory.goal == _Goal.COST).astype(lagrangian.dtype)
        squares = tree.dot(violations, (1 - share) * violations).astype(lagrangian.dtype)
        return share * lagrangian + squares / 2, None


class AugmentedLagrangian(CompositeSolver):
    """For constraints. Each step minimises a smooth function, and updates the multipliers:

        x  <- a minimiser of f + sum(w (h + l / w)^2) / 2 + sum(w max(g + m / w, 0)^2) / 2
        l  <- l + w h,    m <- max(m + w g, 0)

    The weights w follow the slope of each constraint and the curvature of the cost, so units do not
    matter. They grow tenfold after a step that does not cut the violation to a quarter. See Liu and
    Boumal, *Simple algorithms for optimization on Riemannian manifolds with constraints* (2020).

    After each step it tries Newton's method on the KKT conditions, which gives the last digits. If
    large weights do not meet the constraints, it minimises their violation alone. It takes a
    `penalty` too, with constraints or without.

    Args:
        inner: The solver of the smooth problems. Whichever it is, this one needs derivatives.
        max_inner_steps: The most steps of each inner solve. By default a tenth of that solver's
            default `max_steps`.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> solver = rx.AugmentedLagrangian(rx.LBFGS())
        >>> below = lambda x: x[0] - 0.6
        >>> result = rx.minimize(lambda x: -x[0], rx.Sphere(2), inequalities=below, solver=solver)
        >>> print(f"{result.success} {result.x[0]:.4f} {result.multipliers.inequalities:.4f}")
        True 0.6000 1.0000
    """

    inner: Solver = TrustRegions()
    max_inner_steps: int | None = static(default=None, kw_only=True)

    _max_steps: ClassVar[int] = 200
    _max_idle_steps: ClassVar[int] = 40
    _pool_width: ClassVar[int] = OUTER

    def __post_init__(self) -> None:
        check_type("inner", self.inner, Solver, "a solver such as rx.LBFGS()")
        if self.inner.solves != "minimize" or isinstance(self.inner, SelfTestingSolver):
            name = type(self.inner).__name__
            raise TypeError(f"inner must be a solver of smooth costs for rx.minimize, got {name}")
        if self.max_inner_steps is not None:
            check_count("max_inner_steps", self.max_inner_steps)

    def init_memory(self, problem: Any, here: Iterate) -> _Memory:
        units, no = measure_units(problem, here.x), jnp.array(False)
        zeros = jnp.zeros_like(units.slopes)
        return _Memory(
            multipliers=zeros,
            units=units,
            stiffness=jnp.full_like(units.curvature, _GROWTH),
            residuals=zeros + jnp.finfo(zeros.dtype).max,
            noise=zeros,
            reach=jnp.minimum(tree.largest(here.x), 1),
            goal=jnp.int32(_Goal.COST),
            feasible=no,
            awaits_test=no,
            warm=no,
        )

    def _taking_over(self, problem: CompositeProblem, other: State, multipliers: Array) -> State:
        """A start from another solver's state. The first step tries Newton's method alone."""
        first = start(self, problem, other.x)
        memory = first.memory._replace(multipliers=multipliers, warm=jnp.array(True))
        return first._replace(rounding=other.rounding, cost_evals=other.cost_evals, memory=memory)

    def move(self, problem: Any, state: State, tol: Array) -> Move:
        old, skip = _with_bounded_multipliers(state.memory, state.x), jnp.isinf(tol)
        smooth = Problem(_Merit(problem, old), problem.manifold)
        x, inner = self._minimize(smooth, state, skip | old.warm)
        seeks_cost = old.goal == _Goal.COST
        units = tree.where(seeks_cost, measure_units(problem, x, old.units), old.units)

        # If the weights are too small, the inner solve may run away from the constraints.
        distance = lambda x: tree.largest(problem.violations(x) / problem.split(units.slopes)[0])
        allowed = jnp.maximum(2 * distance(state.x), size_of(x) / _GROWTH)
        strayed = seeks_cost & ~(distance(x) <= allowed)
        residuals = problem.residuals(x, old.multipliers, old.weights)
        multipliers = problem.next_multipliers(x, old.multipliers, old.weights)
        found = x, jnp.where(seeks_cost, multipliers, 0), units, residuals
        kept = state.x, old.multipliers, old.units, old.residuals
        x, multipliers, units, residuals = tree.where(strayed, kept, found)

        work = jnp.where(old.warm, state.cost_evals, inner.cost_evals + inner.hess_evals)
        budget = LEAST_PRODUCTS + work
        refined = refine(problem, x, multipliers, units, budget, skip | strayed | ~seeks_cost)
        reach = jnp.clip(tree.largest(x), old.reach, 1)
        new = old._replace(
            multipliers=refined.multipliers, units=units, residuals=residuals, reach=reach
        )
        x, new = _settle(problem, refined.x, new)

        finished = inner.status != Status.RUNNING
        fled = size_of(x) * _REDUCTION > size_of(state.x)
        new = _plan(old, new, judge=finished | fled | strayed)
        broken = (inner.status == Status.NON_FINITE) & (inner.steps == 0)
        return Move(
            to=problem.evaluate_with(x, new.multipliers),
            memory=new,
            cost_evals=inner.cost_evals + refined.cost_evals + 3,
            hess_evals=inner.hess_evals + refined.hess_evals,
            status=first_status((broken, Status.NON_FINITE), otherwise=Status.RUNNING),
        )

    def _minimize(self, smooth: Problem, state: State, skip: Array) -> tuple[Tree, State]:
        """The best point of an inner solve, and its last state."""
        smooth = self.inner._view(smooth)
        first = _start_anyway(self.inner, smooth, state.x)
        max_steps = jnp.where(skip, 0, self.max_inner_steps or self.inner._max_steps // 10)
        stopping = Stopping(first.rounding.grad, _REDUCTION, max_steps)
        has_fled = lambda inner: size_of(inner.x) * _REDUCTION > size_of(state.x)
        driver = Driver(self.inner, smooth, stopping, first, has_fled)
        loop = driver.run(driver.begin(), pooled=True)
        return loop.best.x, loop.state

    def _test(self, problem: CompositeProblem, state: State) -> Move:
        """See whether the inner cost can fall.

        That is at most the cost at feasible points, and equals it at x. So if it cannot fall, no
        feasible point nearby is better.
        """
        old, eps = state.memory, tree.eps(state.x)
        smooth = Problem(_Merit(problem, _relaxed(problem, old)), problem.manifold)
        seeks_cost = old.goal == _Goal.COST
        first = _start_anyway(self.inner, smooth, state.x)
        # Entries of x that end near 0 say too little of the terms that cancel in the cost.
        cancelling = jnp.maximum(first.rounding.value, seeks_cost * state.rounding.value)
        first = first._replace(
            rounding=first.rounding._replace(value=cancelling),
            hess_evals=state.hess_evals + state.cost_evals,
        )
        of_constraints = tree.dot(abs(old.multipliers), old.noise)
        of_constraints = of_constraints.astype(first.value.dtype)
        noise = tree.add(smooth._noise(first), Noise(of_constraints / MARGIN, of_constraints))
        small_gradient = first.grad_norm <= MARGIN * first.rounding.grad
        reviewed = review(self.inner, smooth, first, noise, small_gradient)

        fell = reviewed.status == Status.RUNNING
        is_minimum = old.awaits_test & (reviewed.status == Status.CONVERGED)
        x = tree.where(fell, reviewed.to.x, state.x)
        clearly_violated = first.value * eps**0.25 > noise.bound
        gives_up = (old.goal == _Goal.DISTANCE) & is_minimum & clearly_violated
        status = first_status(
            (fell | gives_up, Status.RUNNING),
            (seeks_cost & is_minimum, Status.CONVERGED),
            (old.goal == _Goal.VIOLATION, Status.INFEASIBLE),
            otherwise=Status.STALLED,
        )

        # A fall that breaks the constraints shows that the weights are too small.
        residuals = problem.residuals(x, old.multipliers, old.weights) / old.units.slopes
        too_soft = fell & seeks_cost & (tree.largest(residuals) > eps**0.25 * size_of(x))
        new = old._replace(
            stiffness=_stiffer_if(too_soft, old.stiffness),
            goal=jnp.where(gives_up, _Goal.VIOLATION, old.goal),
            feasible=old.feasible & ~fell,
            awaits_test=old.awaits_test & (status == Status.CONVERGED),
        )
        to = tree.where(fell, problem.evaluate_with(x, old.multipliers), current(state))
        return Move(to, new, reviewed.cost_evals + 3, reviewed.hess_evals, status)

    def _awaits_test(self, state: State) -> Array:
        return state.memory.awaits_test

    def _gradient_suffices(self, state: State) -> Array:
        return state.memory.awaits_test & (state.memory.goal == _Goal.COST)

    def _is_feasible(self, state: State) -> Array:
        return state.memory.feasible

    def _still_fits(self, problem: CompositeProblem, old: State, fresh: State) -> Array:
        was, now = old.memory, _settle(problem, old.x, old.memory)[1]
        unsettled = self._gradient_suffices(old) & ~now.awaits_test
        met_at_last = (was.goal != _Goal.COST) & now.feasible
        return super()._still_fits(problem, old, fresh) & ~unsettled & ~met_at_last

    def _bind(self, x: Tree) -> Solver:
        return self._replace(inner=self.inner._bind(x))

    @property
    def _is_built_in(self) -> bool:
        return self.inner._is_built_in


def _start_anyway(solver: Solver, smooth: Problem, x: Tree) -> State:
    """The outer solve has judged the input already."""
    first = start(solver, smooth, x)
    finite = tree.all_finite((first.value, first.grad_norm))
    return first._replace(
        status=first_status((finite, Status.RUNNING), otherwise=Status.NON_FINITE)
    )


def _with_bounded_multipliers(memory: _Memory, x: Tree) -> _Memory:
    """None may shift its term by more than the size of x."""
    bound = memory.stiffness * memory.units.multipliers * size_of(x)
    return memory._replace(multipliers=jnp.clip(memory.multipliers, -bound, bound))


def _relaxed(problem: CompositeProblem, memory: _Memory) -> _Memory:
    """For the test. A constraint that binds only to rounding must not hide a way down."""
    (y, of_penalty), w = problem.split(memory.multipliers), problem.split(memory.weights)[0]
    least = w * problem.split(memory.noise)[0]
    y = jnp.where(problem.is_inequality & (y <= least), -least, y)
    return memory._replace(multipliers=jnp.concatenate([y, of_penalty]), noise=ULPS * memory.noise)


def _settle(problem: CompositeProblem, x: Tree, memory: _Memory) -> tuple[Tree, _Memory]:
    """Note whether the residuals are 0 to rounding. If so, give x the penalty's exact zeros."""
    x, exact = snap(problem, x, memory.multipliers, memory.units.weights)
    mended, fits = with_true_subgradient(problem, x, memory.multipliers)
    y = jnp.where(exact, mended, memory.multipliers)
    noise = constraint_noise(problem, x, memory.reach)
    violations = abs(problem.violations(x))
    feasible = jnp.all(violations <= MARGIN * noise)
    complementary = jnp.all((problem.split(y)[0] == 0) | (abs(problem.constraints(x)) <= noise))
    settled = jnp.all(violations <= noise) & complementary & exact & fits
    noise = jnp.pad(noise, (0, len(y) - len(noise)))
    return x, memory._replace(multipliers=y, noise=noise, feasible=feasible, awaits_test=settled)


def _plan(old: _Memory, new: _Memory, judge: Array) -> _Memory:
    """The weights and the goal of the next step. `judge` is false if this one was cut short."""
    seeks_cost, settled = old.goal == _Goal.COST, new.awaits_test
    length = lambda residuals: tree.largest(residuals / new.units.slopes)
    progress = length(new.residuals) < _PROGRESS * length(old.residuals)

    stuck = seeks_cost & judge & ~settled & ~progress
    stiffness = _stiffer_if(stuck, old.stiffness)
    restores = stuck & (stiffness == old.stiffness) & ~new.feasible
    goal = jnp.where(restores, _Goal.DISTANCE, jnp.where(new.feasible, _Goal.COST, old.goal))
    # With small weights, the test would lead away from the other solver's point.
    stiffness = jnp.where(old.warm & settled, tree.eps(stiffness) ** -0.25, stiffness)
    return new._replace(
        multipliers=jnp.where(restores, 0, new.multipliers),
        stiffness=stiffness,
        warm=old.warm & False,
        goal=goal,
        awaits_test=jnp.where(seeks_cost, settled, ~new.feasible & ~progress),
    )


def _stiffer_if(condition: Array, stiffness: Array) -> Array:
    """Up to where half the digits of the cost's curvature are left."""
    has_room = _GROWTH * stiffness <= tree.eps(stiffness) ** -0.5
    return jnp.where(condition & has_room, _GROWTH * stiffness, stiffness)
