"""The Riemannian trust-region method."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.checks import check_choice, check_count, check_range
from riemax._core.pytree import static
from riemax._core.status import Status, first_status
from riemax._core.tree import Tree
from riemax.solvers._coordinates import FEW_UNKNOWNS
from riemax.solvers._cost_change import step_change
from riemax.solvers._model import ModelStep, first_radius, inner_target
from riemax.solvers._problem import Problem, typical_curvature
from riemax.solvers._smooth.global_step import global_step
from riemax.solvers._smooth.preconditioner import Preconditioned
from riemax.solvers._smooth.truncated_cg import truncated_cg
from riemax.solvers._solver import Move, Solver
from riemax.solvers._state import Iterate, State, current, moved_to
from riemax.solvers._tangent import THOROUGH_SWEEPS, Linear, TangentSpace

_ACCEPT, _POOR, _GOOD = 0.1, 0.25, 0.75  # Bounds on rho.
_SHRINK = 0.25  # Of the radius after a poor step, and of a rejected step.
_PATIENCE = 100  # Steps, after which a round ball counts as a poor fit for the problem.


class _Memory(NamedTuple):
    radius: Array
    plan: ModelStep  # The next step to try. Its length is 0 if there is none yet.
    from_hessian: Array  # False if there is no plan, or only what is left of a rejected guess.


class TrustRegions(Preconditioned):
    """Newton steps inside a ball, whose radius follows how well the model predicts the cost:

        v   = the minimiser of m(v) = <g, v> + <v, H v> / 2 for |v| <= radius
        rho = (f(retract(x, v)) - f(x)) / m(v)
        x  <- retract(x, v), if rho > 1/10

    The radius becomes `|v| / 4` if rho < 1/4, and doubles if rho > 3/4 and v is on the boundary.
    See Absil, Baker and Gallivan, *Trust-region methods on Riemannian manifolds* (2007).

    Two changes save Hessian products. The first step is Cauchy's, for a guessed curvature. And a
    later step, if rejected, is tried again at a quarter of its length, without a new subproblem.

    Without any setting or tolerance this is the default solver, and has a second phase. A problem
    of up to 64 unknowns that is not solved in 100 steps goes on by exact Newton steps with a line
    search, which do not depend on the units of the variables.

    Args:
        initial_radius: By default an eighth of the square root of the dimension.
        max_radius: The largest radius.
        max_inner_steps: The most Hessian products in one step; by default about twice the
            dimension. For `"global"`, the most in each of its Krylov spaces; by default about ten
            times the dimension.
        subproblem: `"truncated_cg"`, or `"global"` for the Lanczos method of `trs`. That takes more
            products, but leaves saddle points, and succeeds only where the Hessian has no negative
            curvature. Its ball is that of the ambient space. Where its decrease is lost in
            rounding, truncated CG takes over.
        preconditioner: For `"truncated_cg"`, a function `(x, v) -> v`, symmetric and positive
            definite in the metric, that approximates the inverse of the Hessian. Its output is
            projected. The ball is round in its norm.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> solver = rx.TrustRegions(initial_radius=0.1)
        >>> result = rx.minimize(jnp.sum, rx.Sphere(4), solver=solver, atol=1e-3)
        >>> print(f"{result.success} {result.value:.4f}")
        True -2.0000
    """

    initial_radius: float | None = None
    max_radius: float | None = None
    max_inner_steps: int | None = static(default=None, kw_only=True)
    subproblem: str = static(default="truncated_cg", kw_only=True)
    preconditioner: Callable[[Tree, Tree], Tree] | None = dataclasses.field(
        default=None, kw_only=True
    )

    _is_second_order: ClassVar[bool] = True
    _max_steps: ClassVar[int] = 1000
    _max_idle_steps: ClassVar[int] = 40
    _monotone: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_range("initial_radius", self.initial_radius)
        check_range("max_radius", self.max_radius)
        if self.max_inner_steps is not None:
            check_count("max_inner_steps", self.max_inner_steps)
        check_choice("subproblem", self.subproblem, ("truncated_cg", "global"))
        if self.subproblem == "global" and self.preconditioner is not None:
            raise ValueError(
                "subproblem='global' takes no preconditioner; use subproblem='truncated_cg'"
            )
        self._check_preconditioner()

    def init_memory(self, problem: Problem, here: Iterate) -> _Memory:
        radius = self._capped(self._first_radius(TangentSpace(problem.manifold, here.x), here))
        zero, no = jnp.zeros_like(radius), jnp.array(False)
        return _Memory(radius, ModelStep(tree.zeros_like(here.grad), zero, zero, no), no)

    def move(self, problem: Problem, state: State, tol: Array) -> Move:
        """Try the step that the last move planned, then plan the next.

        The textbook plans first. In this order, one evaluation of the cost gives both the value
        that tests a step and the Hessian that plans the next.
        """
        space, old = TangentSpace(problem.manifold, state.x), state.memory
        plan = tree.where(old.from_hessian, old.plan, self._guessed_step(space, state, tol))
        no_step = ~(plan.length > 0)
        new, hessian = problem._linearize(tree.where(no_step, state.x, space.retract(plan.step)))

        slope, actual = step_change(problem, state, plan.step, new)
        rho = jnp.where(actual < 0, actual / plan.change, 0)
        accept = no_step | (rho > _ACCEPT)
        radius = self._next_radius(old, plan, rho)

        # The step that meets the tolerance is likely the last, so it needs no plan for another.
        arrived = (state.grad_norm > tol) & (new.grad_norm <= tol) & (self.subproblem != "global")
        next_plan, products, is_minimum = self._minimize_model(
            problem, moved_to(state, new), hessian, radius, tol, skip=~accept | arrived
        )
        next_plan = tree.where(accept, next_plan, _shortened(plan, slope))
        from_hessian = (accept | old.from_hessian) & (next_plan.length > 0)

        collapsed = ~(radius**2 > 0)
        status = first_status(
            (is_minimum, Status.CONVERGED), (collapsed, Status.STALLED), otherwise=Status.RUNNING
        )
        to = tree.where(accept, new, current(state))
        return Move(to, _Memory(radius, next_plan, from_hessian), 1, products, status)

    def _next_radius(self, old: _Memory, plan: ModelStep, rho: Array) -> Array:
        grow = (rho > _GOOD) & plan.on_boundary
        shrink = old.from_hessian & ~(rho >= _POOR)  # A poor guess says nothing of the radius.
        radius = jnp.where(grow, self._capped(2 * old.radius), old.radius)
        return jnp.where(shrink, _SHRINK * jnp.fmin(plan.length, old.radius), radius)

    def _minimize_model(
        self,
        problem: Problem,
        state: State,
        hessian: Linear,
        radius: Array,
        tol: Array,
        skip: Array,
    ) -> tuple[ModelStep, Array, Array | bool]:
        """The step, its Hessian products, and whether x was shown to be a minimum to `tol`."""
        space = TangentSpace(problem.manifold, state.x)

        def by_truncated_cg(skip: Array) -> tuple[ModelStep, Array]:
            return truncated_cg(
                space,
                state.grad,
                hessian,
                radius,
                grad_norm=state.grad_norm,
                target=inner_target(state, tol),
                # For as long as each iteration gains a digit, aim at cubic convergence.
                lower_target=inner_target(state, tol, order=3),
                max_products=jnp.where(skip, 0, self.max_inner_steps or space.budget()),
                precondition=self._preconditioner_at(space),
            )

        if self.subproblem == "truncated_cg":
            return *by_truncated_cg(skip), False

        noise = tree.normal_like(jax.random.key(state.steps), state.x)
        budget = self.max_inner_steps or space.budget(THOROUGH_SWEEPS)
        found = global_step(space, state.grad, hessian, radius, noise, budget, skip)
        small_gradient = state.grad_norm <= tol
        # In a huge ball, the decrease can be lost in the error of the global method.
        other, products = by_truncated_cg(skip | small_gradient | found.resolved)
        better = (products > 0) & ~(found.step.change <= other.change)
        step = tree.where(better, other, found.step)
        return step, found.products + products, found.convex & small_gradient & ~skip

    def _guessed_step(self, space: TangentSpace, state: State, tol: Array) -> ModelStep:
        """The step when none is planned: Cauchy's, for a guess at the curvature.

        After a rejected guess it is 0, so that the Hessian plans from here. With badly scaled
        variables the guess is off by orders of magnitude, and rounding sets its leading digits.
        """
        z = self._precondition(space, state.grad)
        slope = space.inner(state.grad, z)
        per_unit = typical_curvature(state.x, state.rounding).astype(slope.dtype)
        curvature = per_unit * space.inner(z, z)

        to_boundary = state.memory.radius / jnp.sqrt(slope)
        wanted = (state.grad_norm > tol) & ~(state.memory.plan.length > 0)
        t = jnp.where(wanted, jnp.fmin(slope / curvature, to_boundary), 0)
        change = t * (t * curvature / 2 - slope)
        return ModelStep(tree.scale(-t, z), change, t * jnp.sqrt(slope), jnp.array(False))

    def _first_radius(self, space: TangentSpace, here: Iterate) -> Array:
        if self.initial_radius is not None:
            return jnp.asarray(self.initial_radius, here.grad_norm.dtype)
        radius = jnp.asarray(first_radius(space.manifold), here.grad_norm.dtype)
        if self.preconditioner is None:
            return radius
        # The same first step, measured in the preconditioner's norm.
        z = self._precondition(space, here.grad)
        stretch = jnp.sqrt(space.inner(here.grad, z)) / space.norm(z)
        return radius * jnp.where(stretch > 0, stretch, 1)

    def _capped(self, radius: Array) -> Array:
        if self.max_radius is None:
            return radius
        return jnp.minimum(radius, self.max_radius).astype(radius.dtype)

    def _gradient_counts(self, state: State) -> Any:
        """The global method first has to claim that there is no negative curvature."""
        return self.subproblem != "global" or state.status == Status.CONVERGED

    def _awaits_newton(self, state: State) -> Any:
        settings = self.initial_radius, self.max_radius, self.max_inner_steps, self._function
        is_default = self.subproblem != "global" and all(setting is None for setting in settings)
        return is_default and tree.real_size(state.x) <= FEW_UNKNOWNS and state.steps >= _PATIENCE

    def _adapt(self, problem: Problem, x: Tree) -> tuple[Solver, Problem]:
        """Accept a default preconditioner, unless it would change the norm of a given radius."""
        radius_is_given = self.initial_radius is not None or self.max_radius is not None
        if radius_is_given or self.subproblem == "global":
            return self, problem
        solver, problem = super()._adapt(problem, x)
        if solver is not self:
            solver = solver._replace(initial_radius=first_radius(problem.manifold))
        return solver, problem


def _shortened(plan: ModelStep, slope: Array) -> ModelStep:
    """The part t of a rejected step v, with `m(t v) = t slope + t^2 (m(v) - slope)`."""
    change = _SHRINK * (slope + _SHRINK * (plan.change - slope))
    return ModelStep(tree.scale(_SHRINK, plan.step), change, _SHRINK * plan.length, jnp.array(True))
