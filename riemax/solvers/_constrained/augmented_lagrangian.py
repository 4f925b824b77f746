"""The method of multipliers."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.checks import check_count, check_type
from riemax._core.pytree import static
from riemax._core.status import Status, first_status
from riemax._core.tree import Tree
from riemax._jax.compaction import OUTER
from riemax.solvers._constrained.kkt import measure_units, refine, size_of
from riemax.solvers._constrained.multipliers import Memory
from riemax.solvers._constrained.problem import CompositeProblem
from riemax.solvers._constrained.solver import CompositeSolver
from riemax.solvers._constrained.termination import start_anyway, test_merit
from riemax.solvers._loop.driver import Driver
from riemax.solvers._loop.stopping import Stopping
from riemax.solvers._model import first_radius
from riemax.solvers._problem import Problem
from riemax.solvers._rounding import MARGIN, ULPS, Noise, least_noise
from riemax.solvers._smooth.trust_regions import TrustRegions
from riemax.solvers._solver import Move, Solver, start
from riemax.solvers._state import Iterate, State
from riemax.solvers._tangent import TangentSpace
from riemax.solvers._termination.second_order import LEAST_PRODUCTS

_REDUCTION = 1e-3  # Of the gradient, in an inner solve.
_FLIGHT = 1000  # An inner solve ends too if x grows by this factor, since units then change.
_LEEWAY = 0.1  # How far it may leave the constraints, as a share of the size of x.


class AugmentedLagrangian(CompositeSolver):
    """For constraints. Each step minimises a smooth function, and updates the multipliers:

        x  <- a minimiser of f + sum(w (h + l / w)^2) / 2 + sum(w max(g + m / w, 0)^2) / 2
        l  <- l + w h,    m <- max(m + w g, 0)

    The weights w follow the slope of each constraint and the curvature of the cost, so units do not
    matter. They grow tenfold after a step that does not cut the violation to a quarter. See Liu and
    Boumal, *Simple algorithms for optimization on Riemannian manifolds with constraints* (2020).

    After each step it tries Newton's method on the KKT conditions, which gives the last digits. If
    large weights do not meet the constraints, it minimises their violation alone. It takes a
    `penalty` too, with constraints or without. `max_steps` is 200 by default.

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
        if self.inner.solves != "minimize" or not self.inner._is_smooth:
            name = type(self.inner).__name__
            raise TypeError(f"inner must be a solver of smooth costs for rx.minimize, got {name}")
        if self.max_inner_steps is not None:
            check_count("max_inner_steps", self.max_inner_steps)

    def init_memory(self, problem: Any, here: Iterate) -> Memory:
        return Memory.at(problem, here.x, here.value)

    def _taking_over(self, problem: CompositeProblem, other: State, multipliers: Array) -> State:
        """A start from another solver's state. The first step tries Newton's method alone."""
        first = start(self, problem, other.x)
        memory = first.memory._replace(multipliers=multipliers, warm=jnp.array(True))
        return first._replace(rounding=other.rounding, cost_evals=other.cost_evals, memory=memory)

    def move(self, problem: Any, state: State, tol: Array) -> Move:
        old = state.memory.bounded(state.x)
        dropped = jnp.isinf(tol)  # The batch will drop this move.
        x0 = _better_start(problem, state.x, old)
        x, inner, conclusive = self._minimize(old.merit(problem), x0, skip=dropped | old.warm)

        multipliers = problem.next_multipliers(x, old.multipliers, old.weights)
        new = old._replace(
            multipliers=jnp.where(old.seeks_cost, multipliers, 0),
            units=tree.where(old.seeks_cost, measure_units(problem, x, old.units), old.units),
            residuals=problem.residuals(x, old.multipliers, old.weights),
            reach=jnp.clip(tree.largest(x), old.reach, 1),
        )
        # If the weights are too small, the inner solve may run away from the constraints.
        distance = lambda x: tree.largest(
            problem.violations(x) / problem.split(new.units.slopes)[0]
        )
        allowed = jnp.maximum(2 * distance(state.x), _LEEWAY * size_of(x))
        strayed = old.seeks_cost & ~(distance(x) <= allowed)
        x, new = tree.where(strayed, (state.x, old), (x, new))

        work = jnp.where(old.warm, state.cost_evals, inner.cost_evals + inner.hess_evals)
        skip = dropped | strayed | ~old.seeks_cost
        refined = refine(problem, x, new.multipliers, new.units, LEAST_PRODUCTS + work, skip)
        x, new = new._replace(multipliers=refined.multipliers).settled(problem, refined.x)

        new = new.planned(old, conclusive | strayed)
        to = problem.evaluate_with(x, new.multipliers)
        cannot_start = (inner.status == Status.NON_FINITE) & (inner.steps == 0)
        return Move(
            to=to,
            memory=new.anchored(x, to.value),
            cost_evals=inner.cost_evals + refined.cost_evals + 1,
            hess_evals=inner.hess_evals + refined.hess_evals,
            status=first_status((cannot_start, Status.NON_FINITE), otherwise=Status.RUNNING),
        )

    def _minimize(self, merit: Problem, x: Tree, skip: Array) -> tuple[Tree, State, Array]:
        """An inner solve's best point, its last state, and whether more steps would not help."""
        solver, merit = self._inner_at(TangentSpace(merit.manifold, x)), self.inner._view(merit)
        first = start_anyway(solver, merit, x)
        max_steps = jnp.where(skip, 0, self.max_inner_steps or solver._max_steps // 10)
        stopping = Stopping(first.rounding.grad, _REDUCTION, max_steps)
        has_fled = lambda state: size_of(state.x) > _FLIGHT * size_of(x)
        driver = Driver(solver, merit, stopping, first, has_fled)
        loop = driver.run(driver.begin(), pooled=True)
        idle = ~skip & (loop.best.value >= first.value - least_noise(first.value))
        ended = (loop.state.status != Status.RUNNING) | has_fled(loop.state)
        return loop.best.x, loop.state, ended | idle

    def _inner_at(self, space: TangentSpace) -> Solver:
        """A trust region that starts anew each time must keep up with a large x."""
        solver = self.inner
        if not isinstance(solver, TrustRegions):
            return solver
        if solver.initial_radius is not None or solver.preconditioner is not None:
            return solver
        radius = jnp.maximum(first_radius(space.manifold), space.extent() / _FLIGHT)
        return solver._replace(initial_radius=radius)

    def _test(self, problem: Any, state: State, tol: Array, noise: Noise) -> Move:
        return test_merit(self.inner, problem, state)

    def _awaits_test(self, state: State, tol: Array) -> Array:
        return state.memory.awaits_test

    def _gradient_counts(self, state: State) -> Array:
        return state.memory.awaits_test & state.memory.seeks_cost

    def _cost_is_attainable(self, state: State) -> Array:
        memory = state.memory
        from_zeros = MARGIN * ULPS * tree.eps(state.x) * memory.reach * tree.largest(state.grad)
        from_violations = from_zeros + tree.dot(abs(memory.multipliers), memory.noise)
        return memory.feasible & (MARGIN**2 * from_violations < abs(state.value))

    def _still_fits(self, problem: Any, old: State, fresh: State) -> Array:
        was = old.memory
        at = lambda x: was.settled(problem, x)[1]
        now, at_anchor = tree.unstack(lax.map(at, tree.stack(old.x, was.anchor)))
        unsettled = self._gradient_counts(old) & ~now.awaits_test
        met_at_last = ~was.seeks_cost & now.feasible
        lost_anchor = (was.anchor_value < jnp.inf) & ~at_anchor.feasible
        return super()._still_fits(problem, old, fresh) & ~(unsettled | met_at_last | lost_anchor)

    def _bind(self, x: Tree) -> Solver:
        return self._replace(inner=self.inner._bind(x))

    @property
    def _is_built_in(self) -> bool:
        return self.inner._is_built_in


def _better_start(problem: CompositeProblem, x: Tree, memory: Memory) -> Tree:
    """x, or the anchor if that is lower: so large weights lead out of any infeasible trap."""
    if not problem.is_constrained:
        return x
    here, at_anchor = lax.map(memory.merit(problem).cost, tree.stack(x, memory.anchor))
    is_lower = memory.seeks_cost & (memory.anchor_value < jnp.inf) & (at_anchor < here)
    return tree.where(is_lower, memory.anchor, x)
