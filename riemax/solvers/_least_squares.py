"""Nonlinear least squares, with products by the Jacobian and its adjoint only."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.checks import check_count, check_range
from riemax._core.pytree import Pytree, static
from riemax._core.tree import Tree
from riemax.manifolds._base import Manifold
from riemax.solvers._backtracking import Backtracking
from riemax.solvers._descent import LineSearchSolver
from riemax.solvers._line_search import Line, Pace, StepRule, step_change
from riemax.solvers._linear import Fit, TangentSpace, fit
from riemax.solvers._problem import Iterate, Problem, close_over, extent
from riemax.solvers._solver import Move, Solver, State, current, inner_target, stalled_if, unpenalize

_SWEEPS = 2
_ACCEPT = 1e-3  # The least ratio of the actual to the predicted decrease.
_FIRST_DAMPING = 1e-3  # Of the curvature along the first gradient.
_MOST_RELAXATION = 0.1  # Of the damping, after a step that the model predicted well.


class _HalfSquare(Pytree):
    """The cost `|residual|^2 / 2`, which remembers its residual."""

    residual: Callable[[Tree], tuple[Tree, Any]]

    def __call__(self, x: Tree) -> tuple[Array, Any]:
        residual, aux = self.residual(x)
        return tree.dot(residual, residual) / 2, aux


def _linearize(problem: Any, x: Tree) -> tuple[Tree, Callable[[Tree], Tree]]:
    return jax.linearize(lambda y: problem.function.residual(y)[0], x)


class _LeastSquaresSolver(Solver):
    max_inner_steps: int | None = static(default=None, kw_only=True)

    _entry: ClassVar[str] = "least_squares"
    _max_steps: ClassVar[int] = 1000
    _patience: ClassVar[int] = 40

    def _check_inner_steps(self) -> None:
        if self.max_inner_steps is not None:
            check_count("max_inner_steps", self.max_inner_steps)

    def _problem(self, cost: Callable[..., Any], manifold: Manifold, x: Tree, args: Any, has_aux: bool) -> Problem:
        residual = close_over("residual", cost, x, args, has_aux)
        leaves = jax.tree.leaves(residual.out_shape)
        if not leaves or not all(jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in leaves):
            raise TypeError(f"residual must return floating or complex arrays, got {residual.out_shape}")
        return Problem(_HalfSquare(residual), manifold)

    def _fit(self, problem: Problem, state: State, tol: Array, damping: Any = 0) -> Fit:
        """The step that minimises the linearised residual."""
        space = TangentSpace(problem.manifold, state.x)
        residual, jacobian = _linearize(problem, state.x)
        transpose = jax.linear_transpose(jacobian, state.x)
        adjoint = lambda r: space.vector(transpose(tree.conj(r))[0])
        budget, target = self.max_inner_steps or space.budget(_SWEEPS), inner_target(state, tol)
        b = tree.neg(residual)
        return fit(space, jacobian, adjoint, b, tree.dot, budget=budget, gradient_target=target, damping=damping)


class _Slack(NamedTuple):
    slack: Array


class GaussNewton(LineSearchSolver, _LeastSquaresSolver):
    """A line search along the step that minimises the linearised residual, found by conjugate gradients.

    Convergence is superlinear where the residual vanishes and the Jacobian has full rank.

    Attributes:
        line_search: The step rule.
        max_inner_steps: The most inner iterations in one step; by default about twice the dimension.
    """

    line_search: StepRule = Backtracking()

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_inner_steps()

    def _init(self, problem: Problem, here: Iterate) -> _Slack:
        return _Slack(jnp.zeros_like(here.grad_norm))

    def _step(self, problem: Problem, state: State, tol: Array) -> Move:
        model = self._fit(problem, state, tol)
        slope = problem.manifold.inner(state.x, state.grad, model.solution)
        line = Line(problem, state, model.solution, slope, Pace(jnp.ones_like(slope), state.memory.slack))
        search = self.line_search._search(line)
        search = search._replace(found=search.found & (slope < 0))
        memory = _Slack(search.pace(line).slack)
        products, status = 2 * model.iterations + 1, stalled_if(~search.found)
        return Move(search.end(line), memory, search.evals, products, status, search.decrease(line))


class _Damping(NamedTuple):
    damping: Array
    growth: Array  # Of the damping at the next rejection.


class LevenbergMarquardt(_LeastSquaresSolver):
    """Gauss-Newton steps with a penalty `damping |v|^2 / 2` that follows how well they predict the cost.

    The damping is updated as in Nielsen, *Damping parameter in Marquardt's method* (1999).

    Attributes:
        initial_damping: By default a thousandth of the curvature along the first gradient.
        max_inner_steps: The most inner iterations in one step; by default about twice the dimension.
    """

    initial_damping: float | None = None

    def __post_init__(self) -> None:
        check_range("initial_damping", self.initial_damping)
        self._check_inner_steps()

    def _init(self, problem: Problem, here: Iterate) -> _Damping:
        damping: Any = self.initial_damping
        if damping is None:
            image = _linearize(problem, here.x)[1](tree.scale(tree.divide(1, here.grad_norm), here.grad))
            damping = _FIRST_DAMPING * tree.dot(image, image)
        return _Damping(*(jnp.asarray(a, here.grad_norm.dtype) for a in (damping, 2)))

    def _step(self, problem: Problem, state: State, tol: Array) -> Move:
        manifold, (damping, growth) = problem.manifold, state.memory
        model = self._fit(problem, state, tol, damping)
        length = manifold.norm(state.x, model.solution)
        new = problem.evaluate(manifold.retract(state.x, model.solution))
        _, change = step_change(manifold, state, model.solution, new)
        ratio = change / (model.change - damping * length**2 / 2)

        accept = ratio > _ACCEPT
        decrease, relief = unpenalize(state, new, tol, model.change)
        relaxed = relief * damping * jnp.maximum(_MOST_RELAXATION, 1 - (2 * ratio - 1) ** 3)
        # Below this floor the damping changes no step, and would need many rejections to matter again.
        floor = tree.eps(state.x) * state.grad_norm / extent(manifold, state.x)
        memory = _Damping(
            jnp.maximum(jnp.where(accept, relaxed, growth * damping), floor), jnp.where(accept, 2, 2 * growth)
        )
        status = stalled_if(~(length > 0) | jnp.isinf(memory.damping))
        return Move(tree.where(accept, new, current(state)), memory, 1, 2 * model.iterations + 1, status, decrease)
