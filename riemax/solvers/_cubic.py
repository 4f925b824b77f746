"""Adaptive regularisation with cubics."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.checks import check_count, check_range
from riemax._core.pytree import static
from riemax._core.tree import Tree
from riemax.solvers._line_search import step_change
from riemax.solvers._linear import Linear, TangentSpace
from riemax.solvers._problem import Iterate, Problem, extent
from riemax.solvers._solver import Move, Solver, State, current, inner_target, stalled_if
from riemax.solvers._trust_regions import first_radius

# Bounds on the ratio of the actual to the predicted decrease, and the weight's factors beyond them.
_ACCEPT, _GOOD = 0.1, 0.9
_STIFFEN, _RELAX = 4.0, 0.2
_MOST_ROOT_STEPS = 60  # Enough for bisection alone.


class _Root(NamedTuple):
    t: Array
    low: Array
    high: Array
    settled: Array
    steps: Array


def _line_minimum(slope: Array, curvature: Array, weight: Array, square: Array, along: Array) -> Array:
    """The t > 0 that minimises `slope t + curvature t^2 / 2 + weight |s + t d|^3 / 3` for a unit vector d.

    `square` is <s, s> and `along` is <s, d>. Newton's method, kept inside a bracket.
    """

    def refine(root: _Root) -> _Root:
        t = root.t
        length = tree.safe_sqrt(square + t * (2 * along + t))
        first = slope + curvature * t + weight * length * (along + t)
        second = curvature + weight * (length + tree.divide((along + t) ** 2, length))
        low, high = jnp.where(first < 0, t, root.low), jnp.where(first < 0, root.high, t)
        newton = t - first / second
        new = jnp.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
        return _Root(new, low, high, ~(abs(new - t) > tree.eps(t) ** 0.5 * new), root.steps + 1)

    zero = jnp.zeros_like(slope)
    high = abs(along) + abs(curvature) / weight + jnp.sqrt((abs(slope) + abs(curvature * along)) / weight)
    going = lambda root: ~root.settled & (root.steps < _MOST_ROOT_STEPS)
    return lax.while_loop(going, refine, _Root(zero, zero, high, jnp.array(False), jnp.int32(0))).t


class _Model(NamedTuple):
    step: Tree
    residual: Tree  # The gradient of the model's quadratic part.
    gradient: Tree  # Of the whole model.
    direction: Tree
    change: Array  # Of the quadratic part.
    done: Array
    products: Array


def _minimize_model(
    space: TangentSpace, grad: Tree, hessian: Linear, weight: Array, target: Array, budget: int
) -> _Model:
    """Nonlinear conjugate gradients with exact steps, on `<g, v> + <v, H v> / 2 + weight |v|^3 / 3`."""

    def iterate(m: _Model) -> _Model:
        d = tree.scale(tree.divide(1, space.norm(m.direction)), m.direction)
        hd = hessian(d)
        slope, curvature = space.inner(m.residual, d), space.inner(d, hd)
        finite = jnp.isfinite(curvature)
        curvature = jnp.where(finite, curvature, 0)  # Trust the slope alone.
        t = _line_minimum(slope, curvature, weight, space.inner(m.step, m.step), space.inner(m.step, d))
        step, residual = tree.axpy(t, d, m.step), tree.axpy(t, hd, m.residual)
        gradient = tree.axpy(weight * space.norm(step), step, residual)
        square = space.inner(gradient, gradient)
        beta = (square - space.inner(gradient, m.gradient)) / space.inner(m.gradient, m.gradient)
        direction = space.project(tree.axpy(jnp.maximum(beta, 0), m.direction, tree.neg(gradient)))
        done = ~(finite & (square > target**2) & (t > 0))
        return _Model(
            step, residual, gradient, direction, m.change + t * (slope + t * curvature / 2), done, m.products + 1
        )

    grad = space.project(grad)
    first = _Model(
        tree.zeros_like(grad), grad, grad, tree.neg(grad), jnp.zeros_like(weight), jnp.array(False), jnp.int32(0)
    )
    return lax.while_loop(lambda m: ~m.done & (m.products < budget), iterate, first)


class _Memory(NamedTuple):
    weight: Array


class CubicRegularization(Solver):
    """Newton steps with a penalty `weight |v|^3 / 3` that follows how well the quadratic model predicts the cost.

    See Agarwal, Boumal, Bullins and Cartis, *Adaptive regularization with cubics on manifolds* (2021). The model is
    minimised by conjugate gradients, so no basis is stored.

    Attributes:
        initial_weight: By default the one whose first step, without curvature, is as long as that of `TrustRegions`.
        max_inner_steps: The most Hessian products in one step; by default about twice the dimension.
    """

    initial_weight: float | None = None
    max_inner_steps: int | None = static(default=None, kw_only=True)

    _max_steps: ClassVar[int] = 1000
    _patience: ClassVar[int] = 40

    def __post_init__(self) -> None:
        check_range("initial_weight", self.initial_weight)
        if self.max_inner_steps is not None:
            check_count("max_inner_steps", self.max_inner_steps)

    def _init(self, problem: Problem, here: Iterate) -> _Memory:
        default = here.grad_norm / first_radius(problem.manifold) ** 2
        return _Memory(jnp.asarray(default if self.initial_weight is None else self.initial_weight, default.dtype))

    def _step(self, problem: Problem, state: State, tol: Array) -> Move:
        space, weight = TangentSpace(problem.manifold, state.x), state.memory.weight
        budget = self.max_inner_steps or space.budget()
        model = _minimize_model(space, state.grad, problem.hessian(state.x), weight, inner_target(state, tol), budget)
        new = problem.evaluate(problem.manifold.retract(state.x, model.step))
        _, change = step_change(problem, state, model.step, new)
        ratio = change / model.change
        accept = (ratio > _ACCEPT) & (change < 0)

        # After a rejection, skip the weights too small to shorten the step.
        stiffer = _STIFFEN * jnp.fmax(weight, tree.divide(-model.change, space.norm(model.step) ** 3))
        floor = tree.eps(weight) * state.grad_norm / extent(*space) ** 2
        weight = jnp.where(accept, jnp.maximum(jnp.where(ratio > _GOOD, _RELAX, 1) * weight, floor), stiffer)
        status = stalled_if(~jnp.isfinite(weight))
        return Move(tree.where(accept, new, current(state)), _Memory(weight), 1, model.products, status)
