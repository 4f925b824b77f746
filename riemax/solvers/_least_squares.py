"""Nonlinear least squares: the methods of Gauss and Newton, and of Levenberg and Marquardt."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.checks import check_choice, check_count, check_range
from riemax._core.pytree import Pytree, static
from riemax._core.tree import Tree
from riemax.manifolds._base import Manifold
from riemax.solvers._backtracking import Backtracking
from riemax.solvers._coordinates import FEW_UNKNOWNS
from riemax.solvers._descent import LineSearchSolver
from riemax.solvers._jacobian import Factored, Jacobian, LinearStep, factorize, solve_iteratively
from riemax.solvers._line_search import Line, Pace, StepRule, step_change
from riemax.solvers._linear import LARGEST_DIRECT_SIZE, TangentSpace, real_size
from riemax.solvers._problem import Iterate, Problem, close_over
from riemax.solvers._rounding import MARGIN, nudged
from riemax.solvers._solver import Move, Solver, State, current, forcing_term, stalled_if
from riemax.solvers._stopping import default_rtol

_ACCEPT = 1e-3  # The least ratio of the actual to the predicted decrease.
_CAUTION = 0.1  # The first damping, the most that it falls in a step, and the least effect of a variable.


class _HalfSquare(Pytree):
    """The cost `|residual|^2 / 2`, which remembers its residual."""

    residual: Any

    def __call__(self, x: Tree) -> tuple[Array, Any]:
        residual, aux = self.residual(x)
        return tree.dot(residual, residual) / 2, aux


def _residual(problem: Any) -> Callable[[Tree], Tree]:
    return lambda x: problem.function.residual(x)[0]


def _visible_decrease(state: State, jacobian: Jacobian, model: LinearStep) -> Array:
    """The decrease that the model predicts, less what the rounding of x leaves of a residual that should vanish."""
    blur = jacobian(tree.sub(nudged(state.x, MARGIN), state.x))
    return -model.change - tree.dot(blur, blur) / 2


class _LeastSquaresSolver(Solver):
    max_inner_steps: int | None = static(default=None, kw_only=True)
    linear_solver: str = static(default="auto", kw_only=True)

    _entry: ClassVar[str] = "least_squares"
    _max_steps: ClassVar[int] = 1000
    _patience: ClassVar[int] = 40

    def _check_linear_solver(self) -> None:
        check_choice("linear_solver", self.linear_solver, ("auto", "direct", "cg"))
        if self.max_inner_steps is not None:
            check_count("max_inner_steps", self.max_inner_steps)

    def _problem(self, cost: Callable[..., Any], manifold: Manifold, x: Tree, args: Any, has_aux: bool) -> Problem:
        residual = close_over("residual", cost, x, args, has_aux)
        leaves = jax.tree.leaves(residual.out_shape)
        if not leaves or not all(jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in leaves):
            raise TypeError(f"residual must return floating or complex arrays, got {residual.out_shape}")
        if self.linear_solver == "direct" and real_size(x) > LARGEST_DIRECT_SIZE:
            raise ValueError(
                f"linear_solver='direct' would factorise a Jacobian of {real_size(x)} columns at every step, and is "
                f"limited to {LARGEST_DIRECT_SIZE}; use linear_solver='cg'"
            )
        return Problem(_HalfSquare(residual), manifold._for_solvers())

    def _is_close(self, state: State, tol: Array) -> Array:
        """The predicted decrease is small. Unlike the gradient, it does not depend on the units of the variables."""
        return state.decrease <= default_rtol(self, state) * state.value

    def _is_direct(self, x: Tree, residual: Tree) -> bool:
        unknowns, rows = real_size(x), real_size(residual)
        affordable = unknowns <= 2 * FEW_UNKNOWNS and 0 < unknowns * rows <= LARGEST_DIRECT_SIZE**2 // 4
        chosen = self.linear_solver == "auto" and affordable and self.max_inner_steps is None
        return chosen or self.linear_solver == "direct"

    def _iterate(
        self, space: TangentSpace, state: State, jacobian: Jacobian, residual: Tree, damping: Any
    ) -> LinearStep:
        budget = self.max_inner_steps or space.budget()
        return solve_iteratively(space, jacobian, residual, damping, forcing_term(state), budget)


class _Slack(NamedTuple):
    slack: Array


class GaussNewton(LineSearchSolver, _LeastSquaresSolver):
    """A line search along the step that minimises the linearised residual.

    Convergence is superlinear where the residual vanishes and the Jacobian has full rank.

    Attributes:
        line_search: The step rule.
        max_inner_steps: As for `LevenbergMarquardt`.
        linear_solver: As for `LevenbergMarquardt`.
    """

    line_search: StepRule = Backtracking()

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_linear_solver()

    def _init(self, problem: Problem, here: Iterate) -> _Slack:
        return _Slack(jnp.zeros_like(here.grad_norm))

    def _step(self, problem: Problem, state: State, tol: Array) -> Move:
        space = TangentSpace(problem.manifold, state.x)
        residual, jacobian = jax.linearize(_residual(problem), state.x)
        if self._is_direct(state.x, residual):
            model = factorize(space, jacobian).solve(residual, 0)
        else:
            model = self._iterate(space, state, jacobian, residual, 0)

        slope = space.inner(state.grad, model.step)
        line = Line(problem, state, model.step, slope, Pace(jnp.ones_like(slope), state.memory.slack))
        search = self.line_search._search(line)
        search = search._replace(found=search.found & (slope < 0))
        memory, decrease = _Slack(search.pace(line).slack), _visible_decrease(state, jacobian, model)
        return Move(search.end(line), memory, search.evals, model.products, stalled_if(~search.found), decrease)


class _Damping(NamedTuple):
    damping: Array
    growth: Array  # Of the damping at the next rejection.


class LevenbergMarquardt(_LeastSquaresSolver):
    """Gauss-Newton steps with a penalty `damping |D v|^2 / 2` that follows how well they predict the cost.

    D holds the lengths of the Jacobian's columns, so the steps do not depend on the units of the variables. The damping
    is updated as in Nielsen, *Damping parameter in Marquardt's method* (1999). A direct solve also bends each step to
    follow a curved valley, as in Transtrum and Sethna, *Improvements to the Levenberg-Marquardt algorithm for
    nonlinear least-squares minimization* (2012).

    Attributes:
        initial_damping: By default 0.1.
        max_inner_steps: The most iterations of `"cg"` in one step; by default about twice the dimension.
        linear_solver: `"direct"` forms the Jacobian and factors it by QR. `"cg"` takes only products with it. `"auto"`
            is direct for points of up to 128 real numbers, unless the Jacobian would have over 25 million entries or
            `max_inner_steps` is given.
    """

    initial_damping: float | None = None

    def __post_init__(self) -> None:
        check_range("initial_damping", self.initial_damping)
        self._check_linear_solver()

    def _init(self, problem: Problem, here: Iterate) -> _Damping:
        damping = _CAUTION if self.initial_damping is None else self.initial_damping
        return _Damping(*(jnp.asarray(a, here.grad_norm.dtype) for a in (damping, 2)))

    def _step(self, problem: Problem, state: State, tol: Array) -> Move:
        space, (damping, growth) = TangentSpace(problem.manifold, state.x), state.memory
        residual, jacobian = jax.linearize(_residual(problem), state.x)
        if self._is_direct(state.x, residual):
            factored = factorize(space, jacobian, least_effect=_CAUTION * tree.norm(residual))
            model, undamped = _curved_step(problem, factored, jacobian, residual, damping), factored.solve(residual, 0)
        else:
            model = undamped = self._iterate(space, state, jacobian, residual, damping)
        new = problem.evaluate(problem.manifold.retract(state.x, model.step))
        _, change = step_change(problem, state, model.step, new)
        ratio = change / model.change

        accept = ratio > _ACCEPT
        relaxed = damping * jnp.maximum(_CAUTION, 1 - (2 * ratio - 1) ** 3)
        # A damping below the curvature along a rejected step would hardly shorten it.
        stiffened = growth * jnp.fmax(damping, tree.divide(-model.change, model.length**2) / 2)
        damping = jnp.where(accept, jnp.maximum(relaxed, tree.eps(state.x) ** 2), stiffened)
        memory = _Damping(damping, jnp.where(accept, 2, 2 * growth))
        status = stalled_if(~(model.length > 0) | jnp.isinf(damping))
        # While steps succeed, the damping only hides how much is left to gain.
        decrease = _visible_decrease(state, jacobian, tree.where(accept, undamped, model))
        return Move(tree.where(accept, new, current(state)), memory, 1, model.products, status, decrease)


def _curved_step(
    problem: Problem, factored: Factored, jacobian: Jacobian, residual: Tree, damping: Array
) -> LinearStep:
    """The damped step, and a correction for what the linearisation misses at its end, if that is small beside it."""
    space, model = factored.basis.space, factored.solve(residual, damping)
    reached = _residual(problem)(space.manifold.retract(space.x, model.step))
    correction = factored.solve(tree.sub(tree.sub(reached, residual), jacobian(model.step)), damping)
    corrected = tree.add(model.step, correction.step)
    return model._replace(step=tree.where(correction.length <= model.length / 2, corrected, model.step))
