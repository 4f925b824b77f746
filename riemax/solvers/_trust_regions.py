"""The Riemannian trust-region method."""

import dataclasses
import functools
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
from riemax.solvers._line_search import cost_change
from riemax.solvers._linear import TangentSpace
from riemax.solvers._preconditioner import Preconditioned
from riemax.solvers._problem import Iterate, Problem
from riemax.solvers._solver import Move, State, current, inner_target
from riemax.solvers._truncated_cg import ModelStep, truncated_cg

# Bounds on the ratio of the actual to the predicted decrease.
_ACCEPT, _POOR, _GOOD = 0.1, 0.25, 0.75
_SWEEPS, _GLOBAL_SWEEPS = 2, 10


class _Memory(NamedTuple):
    radius: Array


def first_radius(manifold: Manifold) -> float:
    return max(manifold.dim, 1) ** 0.5 / 8


def try_step(problem: Problem, state: State, step: Tree) -> tuple[Iterate, Array]:
    """The iterate after a step, and the change of cost; NaN if that is not finite."""
    manifold = problem.manifold
    new = problem.evaluate(manifold.retract(state.x, step))
    first_slope = manifold.inner(state.x, state.grad, step)
    last_slope = manifold.inner(new.x, new.grad, manifold.transport(state.x, new.x, step))
    return new, cost_change(state, new.value, first_slope, last_slope)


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
    max_inner_steps: int | None = static(default=None)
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

    def _init(self, problem: Problem, here: Iterate) -> _Memory:
        space = TangentSpace(problem.manifold, here.x)
        default = first_radius(problem.manifold) if self.initial_radius is None else self.initial_radius
        radius = jnp.asarray(default, here.grad_norm.dtype)
        if self.initial_radius is None and self.preconditioner is not None:
            # The same first step, measured in the preconditioner's norm.
            z = self._precondition(*space, here.grad)
            stretch = jnp.sqrt(space.inner(here.grad, z)) / space.norm(z)
            radius *= jnp.where(stretch > 0, stretch, 1)
        return _Memory(self._capped(radius))

    def _capped(self, radius: Array) -> Array:
        return radius if self.max_radius is None else jnp.minimum(radius, self.max_radius).astype(radius.dtype)

    def _minimize_model(self, problem: Problem, state: State, tol: Array) -> tuple[ModelStep, Array | bool]:
        """The step, and whether x was shown to be a second-order critical point."""
        space, hessian, radius = TangentSpace(problem.manifold, state.x), problem.hessian(state.x), state.memory.radius
        if self.subproblem == "global":
            noise = tree.normal_like(jax.random.key(state.steps), state.x)
            budget = self.max_inner_steps or space.budget(_GLOBAL_SWEEPS)
            model, convex = global_step(space, state.grad, hessian, radius, noise, budget)
            return model, convex & (state.grad_norm <= tol)
        precondition = None if self.preconditioner is None else functools.partial(self._precondition, *space)
        budget = self.max_inner_steps or space.budget(_SWEEPS)
        return truncated_cg(*space, state.grad, hessian, radius, inner_target(state, tol), budget, precondition), False

    def _step(self, problem: Problem, state: State, tol: Array) -> Move:
        radius = state.memory.radius
        model, critical = self._minimize_model(problem, state, tol)
        new, change = try_step(problem, state, model.step)
        ratio = jnp.where(change < 0, change / model.change, 0)

        grown = jnp.where((ratio > _GOOD) & model.on_boundary, self._capped(2 * radius), radius)
        radius = jnp.where(critical | (ratio >= _POOR), grown, jnp.fmin(model.length, radius) / 4)
        to = tree.where((ratio > _ACCEPT) & jnp.logical_not(critical), new, current(state))
        status = first_status(
            (critical, Status.CONVERGED), (~(radius**2 > 0), Status.STALLED), otherwise=Status.RUNNING
        )
        return Move(to, _Memory(radius), hess_evals=model.products, status=status)
