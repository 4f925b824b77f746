"""Nonlinear least squares: the methods of Gauss and Newton, and of Levenberg and Marquardt."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.checks import check_choice, check_count, check_range, is_traced
from riemax._core.pytree import static
from riemax._core.tree import Tree
from riemax._jax.compaction import MIDDLE
from riemax.manifolds._base import Manifold
from riemax.solvers._coordinates import FEW_UNKNOWNS
from riemax.solvers._cost_change import step_change
from riemax.solvers._least_squares.jacobian import (
    Factored,
    LinearStep,
    factorize,
    solve_iteratively,
    solve_preconditioned,
)
from riemax.solvers._least_squares.problem import LOSSES, Loss
from riemax.solvers._least_squares.sparse.choice import GivenPattern, as_sparse, sparse_if_it_pays
from riemax.solvers._least_squares.sparse.problem import SparseProblem
from riemax.solvers._line_search.backtracking import Backtracking
from riemax.solvers._line_search.line import Line, LineSearchSolver, StepRule
from riemax.solvers._linear_solvers import LARGEST_DIRECT_SIZE, PreconditionedSpace
from riemax.solvers._model import forcing_term
from riemax.solvers._problem import Problem
from riemax.solvers._rounding import MARGIN, nudged
from riemax.solvers._smooth.preconditioner import Preconditioned
from riemax.solvers._solver import Move, Solver, stalled_if
from riemax.solvers._state import Iterate, State, current
from riemax.solvers._tangent import Linear, TangentSpace

_ACCEPT = 1e-3  # The least ratio of the actual to the predicted decrease.
# The first damping, its least factor in a step, and the least effect of a variable.
_CAUTION = 0.1


class _LeastSquaresSolver(Preconditioned):
    max_inner_steps: int | None = static(default=None, kw_only=True)
    linear_solver: str = static(default="auto", kw_only=True)
    sparsity: Any = static(default=None, kw_only=True)
    preconditioner: Any = dataclasses.field(default=None, kw_only=True)
    loss: str | None = static(default=None, kw_only=True)
    loss_scale: float | None = dataclasses.field(default=None, kw_only=True)
    loss_axis: int | tuple[int, ...] | None = static(default=None, kw_only=True)

    solves: ClassVar[str] = "least_squares"
    _is_second_order: ClassVar[bool] = True
    _max_steps: ClassVar[int] = 1000
    _max_idle_steps: ClassVar[int] = 40
    _pool_width: ClassVar[int] = MIDDLE // 2  # Their Jacobians must fit in the cache.

    def _check_settings(self) -> None:
        check_choice("linear_solver", self.linear_solver, ("auto", "direct", "sparse", "cg"))
        if self.max_inner_steps is not None:
            check_count("max_inner_steps", self.max_inner_steps)
        if not isinstance(self.sparsity, GivenPattern | None):
            self._set(sparsity=GivenPattern(self.sparsity))
        self._check_preconditioner()
        if self.sparsity is not None and self._linear_solver != "sparse":
            raise ValueError(f"sparsity is for linear_solver='sparse', got {self.linear_solver!r}")
        if self.preconditioner is not None and self._linear_solver != "cg":
            raise ValueError(
                f"preconditioner is for linear_solver='cg', got {self._linear_solver!r}"
            )

        check_choice("loss", self.loss, (None, *LOSSES))
        check_range("loss_scale", self.loss_scale)
        if self.loss is None and not (self.loss_scale is None and self.loss_axis is None):
            raise ValueError("loss_scale and loss_axis need a loss, such as loss='huber'")

    @property
    def _linear_solver(self) -> str:
        """The one that is named, or that another setting implies."""
        if self.linear_solver != "auto":
            return self.linear_solver
        if self.sparsity is not None:
            return "sparse"
        return "auto" if self.max_inner_steps is None and self.preconditioner is None else "cg"

    def _problem(
        self, fn: Callable[..., Any], manifold: Manifold, x: Tree, args: Any, has_aux: bool
    ) -> Problem:
        if self.linear_solver == "direct" and (size := tree.real_size(x)) > LARGEST_DIRECT_SIZE:
            raise ValueError(
                f"linear_solver='direct' would factorise a Jacobian of {size} columns at every "
                f"step, and is limited to {LARGEST_DIRECT_SIZE}; use linear_solver='sparse' or 'cg'"
            )
        problem: Any = super()._problem(fn, manifold, x, args, has_aux)
        if self.loss is not None:
            loss = Loss(
                self.loss, 1.0 if self.loss_scale is None else self.loss_scale, self.loss_axis
            )
            problem = problem._replace(_function=problem._function._replace(loss=loss))
        return as_sparse(problem, x, self.sparsity) if self._linear_solver == "sparse" else problem

    def _adapt(self, problem: Any, x: Tree) -> tuple[Solver, Problem]:
        is_open = self._linear_solver == "auto" and not self._is_direct(problem, x)
        if is_open and not is_traced(problem, x):
            problem = sparse_if_it_pays(problem, x)
        if isinstance(problem, SparseProblem):
            return self._replace(linear_solver="sparse"), problem
        return self, problem

    def _awaits_test(self, state: State, tol: Array) -> Array:
        """The predicted decrease is small. Unlike the gradient, it has no variable's units.

        Unless it is all rounding, the gradient must have fallen too: one huge residual can dwarf
        any decrease.
        """
        is_small = state.decrease <= self._default_rtol(state) * state.value
        return (is_small & self._is_near(state)) | (state.decrease <= 0)

    def _awaits_newton(self, state: State) -> Any:
        """Convergence is only linear unless the residual vanishes, and a factor serves both."""
        is_below = lambda share: state.decrease <= share * state.value
        is_close = is_below(tree.eps(state.x) ** 0.25) & ~is_below(self._default_rtol(state))
        return self._linear_solver == "sparse" and is_close

    def _is_direct(self, problem: Any, x: Tree) -> bool:
        if self._linear_solver != "auto":
            return self._linear_solver == "direct"
        unknowns, rows = tree.real_size(x), tree.real_size(problem._function.residual.out_shape)
        return unknowns <= 2 * FEW_UNKNOWNS and 0 < unknowns * rows <= LARGEST_DIRECT_SIZE**2 // 4

    def _solve_iteratively(
        self, problem: Problem, state: State, jacobian: Linear, residual: Tree, damping: Any
    ) -> LinearStep:
        space = TangentSpace(problem.manifold, state.x)
        budget = self.max_inner_steps or space.budget()
        if isinstance(problem, SparseProblem):
            return problem.sparsity.at(space, jacobian).solve(residual, damping, budget)
        task = residual, damping, forcing_term(state), budget
        if (precondition := self._preconditioner_at(space)) is not None:
            return solve_preconditioned(PreconditionedSpace(space, precondition), jacobian, *task)
        return solve_iteratively(space, jacobian, *task)


def _visible_decrease(state: State, jacobian: Linear, model: LinearStep) -> Array:
    """The predicted decrease, less what the rounding of x leaves of a vanishing residual."""
    from_rounding = jacobian(tree.sub(nudged(state.x, MARGIN), state.x))
    return -model.change - tree.dot(from_rounding, from_rounding) / 2


class _Slack(NamedTuple):
    slack: Any  # The step rule's memory.


class GaussNewton(LineSearchSolver, _LeastSquaresSolver):
    """A line search along the step that minimises the linearised residual r, with Jacobian J:

        v  = the minimiser of |r + J v|
        x <- retract(x, t v)

    Convergence is superlinear where the residual vanishes and the Jacobian has full rank. See
    Absil, Mahony and Sepulchre, *Optimization Algorithms on Matrix Manifolds*, section 8.4.

    Args:
        line_search: The step rule.
        max_inner_steps: As for `LevenbergMarquardt`.
        linear_solver: As for `LevenbergMarquardt`.
        sparsity: As for `LevenbergMarquardt`.
        preconditioner: As for `LevenbergMarquardt`.
        loss: As for `LevenbergMarquardt`.
        loss_scale: As for `LevenbergMarquardt`.
        loss_axis: As for `LevenbergMarquardt`.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> residual = lambda x: x - jnp.array([3.0, 4.0])
        >>> result = rx.least_squares(residual, rx.Sphere(2), solver=rx.GaussNewton())
        >>> print(jnp.array_str(result.x, precision=2))
        [0.6 0.8]
    """

    line_search: StepRule = Backtracking()

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_settings()

    def init_memory(self, problem: Problem, here: Iterate) -> _Slack:
        return _Slack(self.line_search.init_memory(problem, here))

    def move(self, problem: Any, state: State, tol: Array) -> Move:
        space = TangentSpace(problem.manifold, state.x)
        residual, jacobian = jax.linearize(problem._weighted_at(state.x), state.x)
        if self._is_direct(problem, state.x):
            model = factorize(space, jacobian).solve(residual, 0)
        else:
            model = self._solve_iteratively(problem, state, jacobian, residual, 0)

        line = Line(problem, state, model.step, state.memory.slack)
        step = line.follow(self.line_search)
        return Move(
            to=step.to,
            memory=_Slack(step.memory),
            cost_evals=step.cost_evals,
            hess_evals=model.products,
            status=stalled_if(~(step.found & (line.slope < 0))),
            decrease=_visible_decrease(state, jacobian, model),
        )


class _Damping(NamedTuple):
    damping: Array
    growth: Array  # Of the damping at the next rejection.


class LevenbergMarquardt(_LeastSquaresSolver):
    """Gauss-Newton steps, damped according to how well they predict the cost:

        v  = the minimiser of |r + J v|^2 + damping |D v|^2
        x <- retract(x, v), if that lowers the cost

    D holds the lengths of the Jacobian's columns, so the steps do not depend on the units of the
    variables. The damping is updated as in Nielsen, *Damping parameter in Marquardt's method*
    (1999). A direct solve also bends each step to follow a curved valley, as in Transtrum and
    Sethna, *Improvements to the Levenberg-Marquardt algorithm for nonlinear least-squares
    minimization* (2012).

    Args:
        initial_damping: By default 0.1. A sparse solve has dear steps, and begins with next to
            none. Give it some if a long first step may end on a plateau.
        max_inner_steps: The most iterations of `"cg"` in one step; by default about twice the
            dimension.
        linear_solver: `"direct"` forms the Jacobian and takes its SVD. `"sparse"` forms it as a
            sparse matrix, and factors `J'J` on the host; near a solution, that factor serves for
            Newton's steps. `"cg"` takes only products with it.
            `"auto"` is direct for points of up to 128 real numbers, unless the Jacobian would have
            over 25 million entries. Beyond that it is `"cg"`, or outside `jit` sparse if that pays.
            `max_inner_steps` or a preconditioner makes it `"cg"`, and `sparsity` makes it sparse.
        sparsity: The Jacobian's pattern: a SciPy sparse matrix or an array, with a row for each
            entry of the residual and a column for each entry of the point, both flattened in the
            order of their leaves. By default it is found from the residual.
        preconditioner: A function `(x, v) -> v` that is symmetric, positive definite and near the
            inverse of `J'J` on the tangent space. Its inverse takes the place of `D^2`.
        loss: `"huber"` or `"cauchy"`, to limit the pull of outliers. With the scale c, each square
            `r^2` in the cost becomes `2 c |r| - c^2` beyond c, or `c^2 log(1 + r^2 / c^2)`.
        loss_scale: The size c at which a residual begins to count as an outlier; by default 1.
        loss_axis: An axis of the residual's arrays, or several. The loss then takes the norms along
            it, so that a measured vector is an outlier as a whole. By default it takes each entry.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> residual = lambda x: jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])
        >>> solver = rx.LevenbergMarquardt(linear_solver="direct")
        >>> print(rx.least_squares(residual, rx.Euclidean(2), [-1, 1], solver=solver).x.round(3))
        [1. 1.]
    """

    initial_damping: float | None = None

    _monotone: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_range("initial_damping", self.initial_damping)
        self._check_settings()

    def init_memory(self, problem: Problem, here: Iterate) -> _Damping:
        damping = self.initial_damping
        if damping is None:
            is_sparse = self._linear_solver == "sparse"
            damping = tree.eps(here.x) ** 2 if is_sparse else _CAUTION
        return _Damping(*(jnp.asarray(a, here.grad_norm.dtype) for a in (damping, 2)))

    def move(self, problem: Any, state: State, tol: Array) -> Move:
        space, (damping, growth) = TangentSpace(problem.manifold, state.x), state.memory
        residual_at = problem._weighted_at(state.x)
        residual, jacobian = jax.linearize(residual_at, state.x)
        if self._is_direct(problem, state.x):
            factored = factorize(space, jacobian, least_effect=_CAUTION * tree.norm(residual))
            model = _curved_step(residual_at, factored, jacobian, residual, damping)
            undamped = factored.solve(residual, 0)
        else:
            model = undamped = self._solve_iteratively(problem, state, jacobian, residual, damping)
        new = problem.evaluate(space.retract(model.step))

        _, change = step_change(problem, state, model.step, new)
        rho = change / model.change
        accept = rho > _ACCEPT

        lighter = damping * jnp.maximum(_CAUTION, 1 - (2 * rho - 1) ** 3)
        lighter = jnp.maximum(lighter, tree.eps(state.x) ** 2)
        # A damping below the curvature along a rejected step would hardly shorten it.
        heavier = growth * jnp.fmax(damping, tree.divide(-model.change, model.length**2) / 2)
        damping = jnp.where(accept, lighter, heavier)
        return Move(
            to=tree.where(accept, new, current(state)),
            memory=_Damping(damping, growth=jnp.where(accept, 2, 2 * growth)),
            hess_evals=model.products,
            status=stalled_if(~(model.length > 0) | jnp.isinf(damping)),
            # While steps succeed, the damping only hides how much is left to gain.
            decrease=_visible_decrease(state, jacobian, tree.where(accept, undamped, model)),
        )


def _curved_step(
    residual_at: Callable[[Tree], Tree],
    factored: Factored,
    jacobian: Linear,
    residual: Tree,
    damping: Array,
) -> LinearStep:
    """The damped step, corrected for what the linearisation misses, if that is little."""
    model = factored.solve(residual, damping)
    reached = residual_at(factored.basis.space.retract(model.step))
    missed = tree.sub(tree.sub(reached, residual), jacobian(model.step))
    correction = factored.solve(missed, damping)
    small = correction.length <= model.length / 2
    return model._replace(step=tree.where(small, tree.add(model.step, correction.step), model.step))
