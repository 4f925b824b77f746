"""Newton's method for zeros of vector fields, plain and damped."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.checks import check_choice, check_count, check_range
from riemax._core.pytree import static
from riemax._core.status import Status, first_status
from riemax._core.tree import Tree
from riemax.manifolds._base import Manifold
from riemax.solvers._linear_solvers import (
    LARGEST_DIRECT_SIZE,
    SMALL_SIZE,
    cgls,
    solve_directly,
)
from riemax.solvers._model import inner_target
from riemax.solvers._problem import Problem
from riemax.solvers._solver import Move, Solver
from riemax.solvers._state import Iterate, State, current
from riemax.solvers._tangent import Linear, TangentSpace

# Newton's equation counts as solved if this share of the field remains: the step still descends.
_SOLVED = 0.5
_LEAST_REDUCTION = 0.01  # Of the residual, by a matrix-free solve.
_SWEEPS = 4  # Of that solve, through the dimension.
# A merit is stationary if its relative slope is below this power of the machine epsilon.
_FLAT_POWER = 0.25


class _Directions(NamedTuple):
    newton: Tree
    exists: Array  # Whether Newton's equation has a solution.
    merit_gradient: Tree  # Of |X|^2 / 2.
    derivative: Linear
    products: Any


class _NewtonSolver(Solver):
    linear_solver: str = static(default="auto", kw_only=True)
    max_inner_steps: int | None = static(default=None, kw_only=True)

    solves: ClassVar[str] = "find_zero"
    _max_steps: ClassVar[int] = 1000

    def __post_init__(self) -> None:
        check_choice("linear_solver", self.linear_solver, ("auto", "direct", "matrix_free"))
        if self.max_inner_steps is not None:
            check_count("max_inner_steps", self.max_inner_steps)

    def _problem(
        self, fn: Callable[..., Any], manifold: Manifold, x: Tree, args: Any, has_aux: bool
    ) -> Problem:
        if self.linear_solver == "direct" and (size := tree.real_size(x)) > LARGEST_DIRECT_SIZE:
            raise ValueError(
                f"linear_solver='direct' would factorise a {size}-by-{size} matrix at every step, "
                f"and is limited to {LARGEST_DIRECT_SIZE} rows; use linear_solver='matrix_free'"
            )
        return super()._problem(fn, manifold, x, args, has_aux)

    def _directions(self, problem: Problem, state: State, tol: Array) -> _Directions:
        space, derivative = TangentSpace(problem.manifold, state.x), problem.hessian(state.x)
        adjoint = space.adjoint(derivative)
        b = space.project(tree.neg(state.grad))

        small = tree.real_size(b) <= SMALL_SIZE
        products: Any
        if self.linear_solver == "direct" or (self.linear_solver == "auto" and small):
            newton = solve_directly(space, derivative, b)
            residual, products = tree.sub(b, derivative(newton)), tree.real_size(b)
        else:
            target = jnp.minimum(inner_target(state, tol), _LEAST_REDUCTION * state.grad_norm)
            budget = self.max_inner_steps or space.budget(_SWEEPS)
            fit = cgls(
                space, derivative, adjoint, b, space.inner, budget=budget, residual_target=target
            )
            newton, residual, products = fit.solution, fit.residual, 2 * fit.iterations

        exists = space.norm(residual) <= _SOLVED * state.grad_norm
        return _Directions(newton, exists, tree.neg(adjoint(b)), derivative, products + 2)


def _status(space: TangentSpace, state: State, merit_gradient: Tree, failed: Array) -> Array:
    """Why a step failed, if it did."""
    slope = space.norm(merit_gradient) * space.extent()
    flat = slope <= tree.eps(state.x) ** _FLAT_POWER * state.grad_norm**2
    return first_status(
        (~failed, Status.RUNNING),
        (~jnp.isfinite(slope), Status.NON_FINITE),
        (flat & (state.grad_norm > 0), Status.NOT_A_ZERO),
        otherwise=Status.STALLED,
    )


class Newton(_NewtonSolver):
    """Full Newton steps on a vector field X, with covariant derivative DX:

        DX [v] = -X
        x <- retract(x, v)

    Convergence is quadratic near a regular zero, and there is no promise elsewhere. It stops where
    the equation has no solution. See Absil, Mahony and Sepulchre, *Optimization Algorithms on
    Matrix Manifolds*, section 6.1.

    Args:
        linear_solver: `"direct"` forms the matrix of DX and factorises it. `"matrix_free"` uses
            conjugate gradients on the normal equations. `"auto"` is direct for points of up to 2048
            real numbers.
        max_inner_steps: The most iterations of a matrix-free solve; by default about four times the
            dimension.

    Examples:
        >>> import riemax as rx
        >>> result = rx.find_zero(lambda x: x**2 - 2, rx.Euclidean(), 1.0, solver=rx.Newton())
        >>> print(f"{result.x:.4f}")
        1.4142
    """

    def move(self, problem: Problem, state: State, tol: Array) -> Move:
        space, d = TangentSpace(problem.manifold, state.x), self._directions(problem, state, tol)
        to = tree.where(d.exists, problem.evaluate(space.retract(d.newton)), current(state))
        status = _status(space, state, d.merit_gradient, failed=~d.exists)
        return Move(to, hess_evals=d.products, status=status)


class _Memory(NamedTuple):
    newton_failed: Array


class _Search(NamedTuple):
    to: Iterate
    t: Array  # The next step size.
    found: Array
    evals: Array


class DampedNewton(_NewtonSolver):
    """Newton steps on a vector field X, halved until they lower the merit `|X|^2 / 2` enough:

        DX [v] = -X
        x <- retract(x, v / 2^m), for the least m that meets Armijo's condition

    It follows the merit's negative gradient instead where the equation has no solution, where the
    cosine between the two directions is below `theta`, and after a Newton direction along which no
    step was found. These are algorithms 2 and 3 of Bortoloti, Fernandes and Ferreira, *An efficient
    damped Newton-type algorithm with globalization strategy on Riemannian manifolds* (2022).

    Args:
        theta: The least cosine. With 0 every Newton direction is tried. Convergence is superlinear
            if theta is below the reciprocal of the derivative's condition number at the zero.
        sufficient_decrease: The least share of the decrease that the merit's slope promises.
        min_step: The search gives up below this share of its first trial.
        gradient_step: The first trial along the merit's gradient, as a multiple of it. By default
            the step that is best for the linearised field, which suits any scale of X.
        linear_solver: As for `Newton`.
        max_inner_steps: As for `Newton`.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> solver = rx.DampedNewton()  # From this start, full steps would diverge.
        >>> result = rx.find_zero(lambda x: jnp.arctan(x - 1), rx.Euclidean(), 4.0, solver=solver)
        >>> print(f"{result.x:.4f}")
        1.0000
    """

    theta: float = 0.0
    _: KW_ONLY
    sufficient_decrease: float = 1e-3
    min_step: float = 1e-10
    gradient_step: float | None = None

    _monotone: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("theta", self.theta, 0, 1, closed=True)
        check_range("sufficient_decrease", self.sufficient_decrease, 0, 0.5)
        check_range("min_step", self.min_step, 0, 1)
        check_range("gradient_step", self.gradient_step)

    def init_memory(self, problem: Problem, here: Iterate) -> _Memory:
        return _Memory(newton_failed=jnp.array(False))

    def move(self, problem: Problem, state: State, tol: Array) -> Move:
        space, d = TangentSpace(problem.manifold, state.x), self._directions(problem, state, tol)
        steepness = space.norm(d.merit_gradient)
        downhill = tree.scale(tree.divide(-1, steepness), d.merit_gradient)
        aligned = space.inner(downhill, d.newton) >= self.theta * space.norm(d.newton)
        use_newton = d.exists & aligned & ~state.memory.newton_failed

        if self.gradient_step is None:
            # Near a stationary point of the merit, the linearised field asks for far too much.
            length = jnp.fmin(steepness / space.norm(d.derivative(downhill)) ** 2, space.extent())
        else:
            length = self.gradient_step * steepness
        direction = tree.where(use_newton, d.newton, tree.scale(length, downhill))
        slope = space.inner(d.merit_gradient, direction)

        # The rounding of one part of the field must not keep the other parts from converging.
        close = use_newton & (state.grad_norm <= tol)
        slack = jnp.where(close, problem._noise_if(close, state).bound, 0)
        search = self._halve(problem, state, direction, slope, slack)

        to = tree.where(search.found, search.to, current(state))
        status = _status(space, state, d.merit_gradient, failed=~search.found & ~use_newton)
        return Move(to, _Memory(~search.found), search.evals, d.products, status)

    def _halve(
        self, problem: Problem, state: State, direction: Tree, slope: Array, slack: Array
    ) -> _Search:
        def attempt(old: _Search) -> _Search:
            to = problem.evaluate(problem.manifold.retract(state.x, tree.scale(old.t, direction)))
            found = to.value - state.value < slack + self.sufficient_decrease * old.t * slope
            return _Search(to, old.t / 2, found, old.evals + 1)

        def unfinished(search: _Search) -> Array:
            long_enough = (search.t >= self.min_step) & (search.t > 0)
            return ~search.found & long_enough & (slope < 0)

        first = _Search(current(state), jnp.ones_like(slope), jnp.array(False), jnp.int32(0))
        return lax.while_loop(unfinished, attempt, first)
