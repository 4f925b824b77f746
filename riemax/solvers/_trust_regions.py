"""The Riemannian trust-region method."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.checks import check_count, check_range
from riemax._core.pytree import static
from riemax._core.tree import Tree
from riemax.solvers._line_search import cost_change
from riemax.solvers._problem import Iterate, Problem
from riemax.solvers._solver import Move, Solver, State, current, stalled_if
from riemax.solvers._truncated_cg import truncated_cg

# Bounds on the ratio of the actual to the predicted decrease.
_ACCEPT, _POOR, _GOOD = 0.1, 0.25, 0.75
# An inner solve reduces the residual by at least this factor, and by no more than rounding lets it.
_LEAST_REDUCTION, _MOST_REDUCTION_ULPS = 0.1, 100


class _Memory(NamedTuple):
    radius: Array


def inner_target(state: State, tol: Array) -> Array:
    """The residual at which an inner solve stops: quadratic convergence, no further than the outer tolerance needs."""
    floor = _MOST_REDUCTION_ULPS * tree.eps(state.x)
    reduction = jnp.clip(tree.divide(state.grad_norm, state.initial_norm), floor, _LEAST_REDUCTION)
    return jnp.maximum(reduction * state.grad_norm, tol / 2)


def try_step(problem: Problem, state: State, step: Tree, predicted: Array) -> tuple[Iterate, Array]:
    """The iterate after a step, and the ratio of the cost's change to the predicted one; NaN if it is not finite."""
    manifold = problem.manifold
    new = problem.evaluate(manifold.retract(state.x, step))
    first_slope = manifold.inner(state.x, state.grad, step)
    last_slope = manifold.inner(new.x, new.grad, manifold.transport(state.x, new.x, step))
    return new, cost_change(state, new.value, first_slope, last_slope) / predicted


class TrustRegions(Solver):
    """Newton steps inside a ball whose radius follows how well the quadratic model predicts the cost.

    See Absil, Baker and Gallivan, *Trust-region methods on Riemannian manifolds* (2007).

    Attributes:
        initial_radius: By default an eighth of the square root of the dimension.
        max_radius: No step is longer.
        max_inner_steps: The most Hessian products in one step; by default twice the dimension.
    """

    initial_radius: float | None = None
    max_radius: float | None = None
    max_inner_steps: int | None = static(None)

    _max_steps: ClassVar[int] = 1000
    _patience: ClassVar[int] = 40

    def __post_init__(self) -> None:
        check_range("initial_radius", self.initial_radius)
        check_range("max_radius", self.max_radius)
        if self.max_inner_steps is not None:
            check_count("max_inner_steps", self.max_inner_steps)

    def _init(self, problem: Problem, here: Iterate) -> _Memory:
        radius = problem.manifold.dim**0.5 / 8 if self.initial_radius is None else self.initial_radius
        return _Memory(self._capped(jnp.asarray(radius, here.grad_norm.dtype)))

    def _capped(self, radius: Array) -> Array:
        return radius if self.max_radius is None else jnp.minimum(radius, self.max_radius).astype(radius.dtype)

    def _step(self, problem: Problem, state: State, tol: Array) -> Move:
        manifold, radius = problem.manifold, state.memory.radius
        budget = self.max_inner_steps or min(2 * manifold.dim, 2**30)
        target = inner_target(state, tol)
        model = truncated_cg(manifold, state.x, state.grad, problem.hessian(state.x), radius, target, budget)
        new, ratio = try_step(problem, state, model.step, model.change)

        grown = jnp.where((ratio > _GOOD) & model.on_boundary, self._capped(2 * radius), radius)
        radius = jnp.where(ratio >= _POOR, grown, jnp.fmin(model.length, radius) / 4)
        to = tree.where(ratio > _ACCEPT, new, current(state))
        return Move(to, _Memory(radius), hess_evals=model.products, status=stalled_if(~(radius**2 > 0)))
