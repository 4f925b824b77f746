"""The Riemannian trust-region method."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.checks import check_choice, check_count, check_range
from riemax._core.pytree import static
from riemax._core.status import Status, first_status
from riemax._core.tree import Tree
from riemax.manifolds._base import Manifold
from riemax.solvers._global_step import global_step
from riemax.solvers._line_search import step_change
from riemax.solvers._linear import THOROUGH_SWEEPS, Linear, TangentSpace
from riemax.solvers._preconditioner import Preconditioned
from riemax.solvers._problem import Iterate, Problem, typical_curvature
from riemax.solvers._solver import Move, Solver, State, current, inner_target
from riemax.solvers._truncated_cg import ModelStep, truncated_cg

# Bounds on the ratio of the actual to the predicted decrease.
_ACCEPT, _POOR, _GOOD = 0.1, 0.25, 0.75
_SHRINK = 0.25  # Of the radius after a poor step, and of a rejected step.


class _Memory(NamedTuple):
    radius: Array
    plan: ModelStep  # The next step to try; of length 0 if there is none.
    from_hessian: Array  # Only then does its fate say anything of the radius.


def first_radius(manifold: Manifold) -> float:
    return max(manifold.dim, 1) ** 0.5 / 8


class TrustRegions(Preconditioned):
    """Newton steps inside a ball whose radius follows how well the quadratic model predicts the cost.

    See Absil, Baker and Gallivan, *Trust-region methods on Riemannian manifolds* (2007).

    Attributes:
        initial_radius: By default an eighth of the square root of the dimension.
        max_radius: The largest radius.
        max_inner_steps: The most Hessian products in one step; by default about twice the dimension. For
            `"global"`, the most in each of its Krylov spaces; by default about ten times the dimension.
        subproblem: `"truncated_cg"`, or `"global"` for the Lanczos method of `trs`. That takes more products, but
            leaves saddle points, and succeeds only where the Hessian has no negative curvature. Its ball is that of
            the ambient space.
        preconditioner: For `"truncated_cg"`, a function `(x, v) -> v`, symmetric and positive definite in the metric,
            that approximates the inverse of the Hessian. Its output is projected. The ball is round in its norm.
    """

    initial_radius: float | None = None
    max_radius: float | None = None
    max_inner_steps: int | None = static(default=None, kw_only=True)
    subproblem: str = static(default="truncated_cg", kw_only=True)
    preconditioner: Callable[[Tree, Tree], Tree] | None = dataclasses.field(default=None, kw_only=True)

    _max_steps: ClassVar[int] = 1000
    _patience: ClassVar[int] = 40

    def __post_init__(self) -> None:
        check_range("initial_radius", self.initial_radius)
        check_range("max_radius", self.max_radius)
        if self.max_inner_steps is not None:
            check_count("max_inner_steps", self.max_inner_steps)
        check_choice("subproblem", self.subproblem, ("truncated_cg", "global"))
        if self.subproblem == "global" and self.preconditioner is not None:
            raise ValueError("subproblem='global' takes no preconditioner; use subproblem='truncated_cg'")
        self._check_preconditioner()

    @property
    def _confirms(self) -> bool:  # type: ignore[override]
        return self.subproblem == "global"

    def _adapt(self, problem: Problem, x: Tree) -> tuple[Solver, Problem]:
        # A preconditioner would change the norm of a radius that the user chose.
        if self.initial_radius is not None or self.max_radius is not None or self.subproblem == "global":
            return self, problem
        solver, problem = super()._adapt(problem, x)
        return self if solver is self else solver._replace(initial_radius=first_radius(problem.manifold)), problem

    def _init(self, problem: Problem, here: Iterate) -> _Memory:
        space = TangentSpace(problem.manifold, here.x)
        default = first_radius(problem.manifold) if self.initial_radius is None else self.initial_radius
        radius = jnp.asarray(default, here.grad_norm.dtype)
        if self.initial_radius is None and self.preconditioner is not None:
            # The same first step, measured in the preconditioner's norm.
            z = self._precondition(*space, here.grad)
            stretch = jnp.sqrt(space.inner(here.grad, z)) / space.norm(z)
            radius *= jnp.where(stretch > 0, stretch, 1)
        zero, no = jnp.zeros_like(radius), jnp.array(False)
        return _Memory(self._capped(radius), ModelStep(tree.zeros_like(here.grad), zero, zero, no), no)

    def _capped(self, radius: Array) -> Array:
        return radius if self.max_radius is None else jnp.minimum(radius, self.max_radius).astype(radius.dtype)

    def _gradient_step(self, space: TangentSpace, state: State, tol: Array) -> ModelStep:
        """The step to take before the Hessian is known: that of a model whose curvature is the same all round."""
        z = self._precondition(*space, state.grad)
        slope = space.inner(state.grad, z)
        curvature = typical_curvature(state.x, state.rounding).astype(slope.dtype) * space.inner(z, z)
        t = jnp.where(state.grad_norm > tol, jnp.fmin(slope / curvature, state.memory.radius / jnp.sqrt(slope)), 0)
        return ModelStep(tree.scale(-t, z), t * (t * curvature / 2 - slope), t * jnp.sqrt(slope), jnp.array(False))

    def _minimize_model(
        self, space: TangentSpace, state: State, hessian: Linear, radius: Array, tol: Array, skip: Array
    ) -> tuple[ModelStep, Array, Array | bool]:
        """The next step, the Hessian products it took, and whether x was shown to be a second-order critical point."""
        flat = state.grad_norm <= tol
        if self.subproblem == "global":
            noise = tree.normal_like(jax.random.key(state.steps), state.x)
            budget = self.max_inner_steps or space.budget(THOROUGH_SWEEPS)
            model, products, convex = global_step(space, state.grad, hessian, radius, noise, budget, skip)
            return model, products, convex & flat & ~skip
        precondition = self._preconditioner_at(space)
        most = jnp.where(skip, 0, self.max_inner_steps or space.budget())
        targets = inner_target(state, tol), inner_target(state, tol, order=3)
        return *truncated_cg(*space, state.grad, hessian, radius, *targets, most, precondition), False

    def _step(self, problem: Problem, state: State, tol: Array) -> Move:
        """Try the planned step and plan the next, so that one evaluation serves both."""
        space, (radius, plan, from_hessian) = TangentSpace(problem.manifold, state.x), state.memory
        plan = tree.where(plan.length > 0, plan, self._gradient_step(space, state, tol))
        stay = plan.length == 0
        new, hessian = problem.linearize(tree.where(stay, state.x, problem.manifold.retract(state.x, plan.step)))
        slope, change = step_change(problem, state, plan.step, new)
        ratio = jnp.where(change < 0, change / plan.change, 0)
        accept = stay | (ratio > _ACCEPT)

        grown = jnp.where((ratio > _GOOD) & plan.on_boundary, self._capped(2 * radius), radius)
        radius = jnp.where(~from_hessian | (ratio >= _POOR), grown, _SHRINK * jnp.fmin(plan.length, radius))
        there = TangentSpace(problem.manifold, new.x), state._replace(**new._asdict())
        # The step that meets the tolerance is likely the last, so a plan for the next would be wasted.
        arrived = (state.grad_norm > tol) & (new.grad_norm <= tol) & (not self._confirms)
        model, products, critical = self._minimize_model(*there, hessian, radius, tol, skip=~accept | arrived)
        plan = tree.where(accept, model, _shortened(plan, slope))
        memory = _Memory(radius, plan, (accept | from_hessian) & (plan.length > 0))
        status = first_status(
            (critical, Status.CONVERGED), (~(radius**2 > 0), Status.STALLED), otherwise=Status.RUNNING
        )
        return Move(tree.where(accept, new, current(state)), memory, 1, products, status)


def _shortened(plan: ModelStep, slope: Array) -> ModelStep:
    """A part of a rejected step. The model along it is known, so this takes no Hessian product."""
    change = _SHRINK * (slope + _SHRINK * (plan.change - slope))
    return ModelStep(tree.scale(_SHRINK, plan.step), change, _SHRINK * plan.length, jnp.array(True))
