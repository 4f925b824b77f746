"""The solver interface and the state that all solvers share."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.pytree import Pytree
from riemax._core.status import Status, first_status
from riemax._core.tree import Tree
from riemax.manifolds._base import Manifold, as_point
from riemax.solvers._linear import Linear, TangentSpace
from riemax.solvers._problem import Iterate, Problem, Rounding, minimization
from riemax.solvers._rounding import MARGIN, ULPS

_LEAST_REDUCTION = 0.1  # Of its residual, by an inner solve.


class State(NamedTuple):
    """A solve between two steps. Pass it as `x0` to continue, or save it like any pytree of arrays.

    `scale`, `rounding`, `decrease` and `memory` are the solver's own: save them, but do not rely on their contents.

    Attributes:
        x: The current point.
        value: The cost there.
        grad: The Riemannian gradient there; for `find_zero`, the field.
        grad_norm: Its norm.
        aux: The cost's second output, with `has_aux=True`.
        initial_norm: `grad_norm` at the start, which `rtol` refers to.
        scale: The largest `grad_norm` so far.
        rounding: How far rounding moved the cost and the gradient at the start.
        decrease: How much the cost may still fall, to judge by the last step; infinite if that is unknown.
        steps: Steps so far, rejected ones included.
        cost_evals: Evaluations of the cost, each with its gradient.
        hess_evals: Products with the Hessian or the Jacobian.
        status: `Status.RUNNING`, or why the solver cannot go on.
        memory: What this solver remembers.
    """

    x: Tree
    value: Array
    grad: Tree
    grad_norm: Array
    aux: Any
    initial_norm: Array
    scale: Array
    rounding: Rounding
    decrease: Array
    steps: Array
    cost_evals: Array
    hess_evals: Array
    status: Array
    memory: Any


class Move(NamedTuple):
    """What one step of a solver did. A step that is rejected or fails moves to the current iterate."""

    to: Iterate
    memory: Any
    cost_evals: Any = 1
    hess_evals: Any = 0
    status: Any = Status.RUNNING
    decrease: Any = jnp.inf


def current(state: State) -> Iterate:
    return Iterate(state.x, state.value, state.grad, state.grad_norm, state.aux)


def stalled_if(condition: Array) -> Array:
    return first_status((condition, Status.STALLED), otherwise=Status.RUNNING)


def forcing_term(state: State, order: float = 1.5) -> Array:
    """The factor by which an inner solve reduces its residual, for convergence of this order.

    Always aiming at order 2 saves a step, but takes four times the products on max-cut, whose Hessian is singular.
    """
    floor = MARGIN * ULPS * tree.eps(state.x)
    return jnp.clip(tree.divide(state.grad_norm, state.scale) ** (order - 1), floor, _LEAST_REDUCTION)


def inner_target(state: State, tol: Array, order: float = 1.5) -> Array:
    """The residual at which an inner solve stops: no lower than `tol` needs, while that is not met."""
    enough = jnp.where((state.grad_norm > tol) | jnp.isinf(tol), tol / 2, 0)
    return jnp.maximum(forcing_term(state, order) * state.grad_norm, enough)


def _is_finite(iterate: Iterate) -> Array:
    return jnp.isfinite(iterate.value) & jnp.isfinite(iterate.grad_norm)


def cast_like(new: Tree, old: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), new, old)


class Solver(Pytree, abc.ABC):
    """An immutable pytree of settings, with two pure functions for those who write their own loop.

    Use the solvers that riemax offers: the methods that a subclass would need are private.
    """

    _entry: ClassVar[str] = "minimize"  # The function that takes this solver.
    _max_steps: ClassVar[int] = 10_000
    # Steps that lower neither the cost nor the gradient norm before a solve counts as stalled.
    _patience: ClassVar[int] = 200
    _monotone: ClassVar[bool] = True  # Whether every step lowers the cost, to rounding.
    _default_rtol: ClassVar[tuple[float, float]] = (1e-10, 1e-5)  # In float64 and float32: well above rounding.
    _confirms: ClassVar[bool] = False  # Whether a small gradient is not enough, until a step says `CONVERGED`.

    def init(
        self,
        cost: Callable[..., Any],
        manifold: Manifold,
        x0: Tree,
        args: tuple[Any, ...] = (),
        *,
        has_aux: bool = False,
    ) -> State:
        """The state at x0. `cost` is the field or the residual for the solvers that take one."""
        x0 = as_point(manifold, x0, "x0")
        return start(self._bind(x0), self._problem(cost, manifold, x0, args, has_aux), x0)

    def step(
        self,
        cost: Callable[..., Any],
        manifold: Manifold,
        state: State,
        args: tuple[Any, ...] = (),
        *,
        has_aux: bool = False,
    ) -> State:
        """The state one step later. Stopping is up to the caller."""
        problem = self._problem(cost, manifold, state.x, args, has_aux)
        return _checked_advance(self._bind(state.x), problem, state)

    def _bind(self, x: Tree) -> "Solver":
        """This solver for points like x, with the arrays that its functions close over as leaves."""
        return self

    def _adapt(self, problem: Problem, x: Tree) -> tuple["Solver", Problem]:
        """This solver and the problem, with what can be learnt at the start of a solve."""
        return self, problem

    def _is_close(self, state: State, tol: Array) -> Array:
        """Whether it is time for the stopping test, if the user gave no tolerance."""
        return state.grad_norm <= tol

    def _preconditioner_at(self, space: TangentSpace) -> Linear | None:
        return None

    def _problem(self, cost: Callable[..., Any], manifold: Manifold, x: Tree, args: Any, has_aux: bool) -> Problem:
        return minimization(cost, manifold._for_solvers(), x, args, has_aux)

    @abc.abstractmethod
    def _init(self, problem: Any, here: Iterate) -> Any:
        """The first memory: a NamedTuple of arrays."""

    @abc.abstractmethod
    def _step(self, problem: Any, state: State, tol: Array) -> Move:
        """One step. Inner solves need go no further than `tol`, the gradient norm at which the solve ends."""


@jax.jit
def start(solver: Solver, problem: Problem, x0: Tree) -> State:
    here, rounding = problem.start(x0)
    status = first_status(
        (~problem.admits(here, rounding), Status.INVALID_INPUT),
        (~_is_finite(here), Status.NON_FINITE),
        otherwise=Status.RUNNING,
    )
    memory = jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), solver._init(problem, here))
    zero = jnp.zeros((), "int32")
    unknown = jnp.full_like(here.grad_norm, jnp.inf)
    return State(*here, here.grad_norm, here.grad_norm, rounding, unknown, zero, zero + 2, zero, status, memory)


@jax.jit
def advance(solver: Solver, problem: Problem, state: State, tol: Array) -> State:
    return apply_move(state, solver._step(problem, state, tol))


def apply_move(state: State, move: Move) -> State:
    finite = _is_finite(move.to)
    to = tree.where(finite, move.to, current(state))
    moved = state._replace(
        **to._asdict(),
        # The gradient at a start near a saddle says nothing of the problem's scale.
        scale=jnp.maximum(state.scale, to.grad_norm),
        decrease=move.decrease,
        steps=state.steps + 1,
        cost_evals=state.cost_evals + move.cost_evals,
        hess_evals=state.hess_evals + move.hess_evals,
        status=first_status((~finite, Status.NON_FINITE), otherwise=move.status),
        memory=move.memory,
    )
    return cast_like(moved, state)


def check_state(solver: Solver, problem: Problem, state: State) -> None:
    """Raise unless this solver, with these sizes, made the state."""
    layout = lambda memory: (jax.tree.structure(memory), [jnp.shape(leaf) for leaf in jax.tree.leaves(memory)])
    if layout(state.memory) != layout(jax.eval_shape(solver._init, problem, current(state))):
        raise ValueError(
            f"the state does not come from this {type(solver).__name__}: continue with the solver that made it, "
            "or start afresh from state.x"
        )


@jax.jit
def _checked_advance(solver: Solver, problem: Problem, state: State) -> State:
    check_state(solver, problem, state)
    return advance(solver, problem, state, jnp.zeros_like(state.grad_norm))
