"""The solver interface, and the two pure functions that start a solver and advance it."""

import abc
import contextlib
from collections.abc import Callable
from inspect import unwrap
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.checks import check_choice, check_type, is_traced
from riemax._core.pytree import Pytree, is_users
from riemax._core.status import Status, first_status
from riemax._core.tree import Tree
from riemax._jax.closure.fingerprint import whole_fingerprint
from riemax._jax.compaction import MIDDLE
from riemax._jax.compilation import jit, with_promotion
from riemax.manifolds._base import Manifold, as_point
from riemax.manifolds._rounded import undo_rounding
from riemax.solvers._implicit import with_derivatives
from riemax.solvers._problem import Problem
from riemax.solvers._result import Result
from riemax.solvers._rounding import Noise
from riemax.solvers._state import Iterate, State, current, moved_to
from riemax.solvers._tangent import Linear, TangentSpace
from riemax.solvers._termination.evidence import depends_on_x
from riemax.solvers._termination.second_order import second_order_test
from riemax.solvers._user_function import PROBLEM_OF, Additions


class Move(Pytree):
    """What one step of a solver did.

    Attributes:
        to: Where it went, from `problem.evaluate`. To reject a step, pass the state itself.
        memory: The next memory, in the structure and shapes of the first.
        cost_evals: The evaluations that the step took.
        hess_evals: The products with the Hessian or the Jacobian that it took.
        status: `Status.STALLED` if no further step can succeed. A solver cannot declare success:
            that is for the termination test.
        decrease: How much the cost may still fall, if the solver knows. It becomes
            `state.decrease`.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> class Descent(rx.Solver):
        ...     def move(self, problem, state, tol):
        ...         y = problem.manifold.retract(state.x, -0.3 * state.grad)
        ...         return rx.Move(problem.evaluate(y))
        >>> print(f"{rx.minimize(jnp.sum, rx.Sphere(4), solver=Descent(), atol=1e-3).value:.4f}")
        -2.0000
    """

    to: Any
    memory: Any = None
    cost_evals: Any = 1
    hess_evals: Any = 0
    status: Any = Status.RUNNING
    decrease: Any = jnp.inf


class Solver(Pytree, abc.ABC):
    """A method, as an immutable pytree of settings.

    To write one, subclass this with the settings as fields, and define `move` and perhaps
    `init_memory`. The driver adds stopping, history, batching, checkpoints and derivatives.

    To run one in a loop of your own, call `init` and `step`.

    Attributes:
        solves: The function that takes this solver: `"minimize"`, `"find_zero"` or
            `"least_squares"`. It is an attribute of the class, not a setting.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> solver, sphere = rx.GradientDescent(), rx.Sphere(2)
        >>> state = solver.init(jnp.sum, sphere, jnp.array([1.0, 0.0]))
        >>> for _ in range(10):
        ...     state = solver.step(jnp.sum, sphere, state)
        >>> print(f"{state.value:.3f}")
        -1.414
    """

    solves: ClassVar[str] = "minimize"

    _max_steps: ClassVar[int] = 10_000
    # A solve has stalled after this many steps that lower neither the cost nor the gradient norm.
    _max_idle_steps: ClassVar[int] = 200
    # Whether every step is known to lower the cost, to rounding. That spares the driver a check.
    _monotone: ClassVar[bool] = False
    # In float64 and in float32: well above rounding.
    _default_rtols: ClassVar[tuple[float, float]] = (1e-10, 1e-5)
    # Whether it is for a smooth cost without constraints. Then the lower point is the better, and
    # a gradient within `atol` needs no other test.
    _is_smooth: ClassVar[bool] = True
    # Whether its steps are Newton's or like them, so that the termination test may add its own.
    _is_second_order: ClassVar[bool] = False
    _pool_width: ClassVar[int] = MIDDLE  # The instances of a batch that step together on a CPU.

    def init_memory(self, problem: Problem, here: Iterate) -> Any:
        """What the solver remembers at the start: any pytree of arrays. By default nothing.

        It is called again whenever the driver itself has moved the point.

        Args:
            problem: Has `manifold`, `cost(x)`, `evaluate(x)` and `hessian(x)`.
            here: The start, with `x`, `value`, `grad`, `grad_norm` and `aux`.
        """
        return None

    @abc.abstractmethod
    def move(self, problem: Problem, state: State, tol: Array) -> Move:
        """Take one step. This is traced, so it branches by `jnp.where`.

        Args:
            problem: As for `init_memory`.
            state: Where the solve stands. `state.memory` is what the last move returned.
            tol: The gradient norm at which the solve ends. An inner solve need go no further. It is
                0 in `step`, and infinite where a batch will drop the move.
        """

    def init(
        self,
        cost: Callable[..., Any],
        manifold: Manifold,
        x0: Tree,
        args: tuple[Any, ...] = (),
        *,
        has_aux: bool = False,
        equalities: Callable[..., Tree] | None = None,
        inequalities: Callable[..., Tree] | None = None,
        penalty: Any = None,
    ) -> State:
        """The state at x0. `cost` is the field or the residual for the solvers that take one."""
        x0 = undo_rounding(manifold, as_point(manifold, x0, "x0"))
        additions = Additions(equalities, inequalities, penalty)
        problem = self._problem_with(additions, cost, manifold, x0, args, has_aux)
        return start(self._for_call(problem, x0), problem, x0)

    def step(
        self,
        cost: Callable[..., Any],
        manifold: Manifold,
        state: State,
        args: tuple[Any, ...] = (),
        *,
        has_aux: bool = False,
        equalities: Callable[..., Tree] | None = None,
        inequalities: Callable[..., Tree] | None = None,
        penalty: Any = None,
    ) -> State:
        """The state one step later. Stopping is up to the caller."""
        additions = Additions(equalities, inequalities, penalty)
        problem = self._problem_with(additions, cost, manifold, state.x, args, has_aux)
        return _checked_advance(self._for_call(problem, state.x), problem, state)

    @property
    def _is_built_in(self) -> bool:
        return type(self).move.__module__.startswith("riemax.")

    def _problem(
        self, fn: Callable[..., Any], manifold: Manifold, x: Tree, args: Any, has_aux: bool
    ) -> Problem:
        check_choice("solves", self.solves, PROBLEM_OF)
        return self._view(PROBLEM_OF[self.solves](fn, manifold._for_solvers(), x, args, has_aux))

    def _problem_with(self, additions: Additions, *given: Any) -> Problem:
        """`_problem(*given)`, with constraints or a penalty if this solver takes them."""
        for name, addition in additions._asdict().items():
            if addition is not None:
                raise TypeError(
                    f"{type(self).__name__} takes no {name}. Use rx.AugmentedLagrangian(), with "
                    "any kink of the cost written as a penalty or as constraints"
                )
        return self._problem(*given)

    def _view(self, problem: Problem) -> Problem:
        """The problem as this solver sees it."""
        return problem

    def _for_call(self, problem: Problem, x: Tree) -> "Solver":
        """This solver, with all that the user wrote in it as it is now. See `_jax/programs.py`."""
        is_written = lambda node: hasattr(node, "_rehearse") and is_users(type(node))

        def stamped(node: Any) -> Any:
            step = lambda node, problem, x: node._rehearse(problem, unwrap(start)(node, problem, x))
            with contextlib.suppress(Exception):  # It raises again when it is run.
                trace = jax.make_jaxpr(with_promotion(step))(node, problem, x)
                return node._replace(_stamp=whole_fingerprint(trace))
            return node

        current = lambda node: stamped(node) if is_written(node) else node
        return jax.tree.map(current, self._bind(x), is_leaf=is_written)

    def _rehearse(self, problem: Problem, state: State) -> Any:
        return state, self.move(problem, state, state.grad_norm)

    def _bind(self, x: Tree) -> "Solver":
        """This solver for points like x, with the arrays that its functions read as leaves."""
        return self

    def _adapt(self, problem: Problem, x: Tree) -> tuple["Solver", Problem]:
        """This solver and the problem, with what can be learnt at the start of a solve."""
        return self, problem

    def _default_rtol(self, state: State) -> float:
        in_float64, in_float32 = self._default_rtols
        single_precision = tree.eps((state.x, state.value)) > jnp.finfo("float64").eps
        return in_float32 if single_precision else in_float64

    def _preconditioner_at(self, space: TangentSpace) -> Linear | None:
        return None

    def _still_fits(self, problem: Problem, old: State, fresh: State) -> Any:
        """Whether a state that is resumed belongs to this problem. `fresh` starts anew at its x."""
        change = problem.manifold.norm(old.x, tree.sub(fresh.grad, old.grad))
        return change <= fresh.rounding.grad + tree.eps(old.x) ** 0.5 * old.grad_norm

    def _complete(self, problem: Problem, result: Result) -> Result:
        """The result with this solver's own fields, and with derivatives if `problem` is traced."""
        return with_derivatives(result, problem) if is_traced(problem) else result

    # The termination test. These defaults are for a smooth cost.

    def _gradient_counts(self, state: State) -> Any:
        """Whether x meets every condition for a solution but that on `grad_norm`."""
        return True

    def _cost_is_attainable(self, state: State) -> Any:
        """Whether a feasible point has about this cost. Only then can it show there is no bound."""
        return True

    def _awaits_test(self, state: State, tol: Array) -> Array:
        """Whether x may be a solution."""
        return (state.grad_norm <= tol) & self._gradient_counts(state)

    def _awaits_newton(self, state: State) -> Any:
        """Whether the method goes on by the Newton steps of the termination test, as it states."""
        return False

    def _is_near(self, state: State) -> Array:
        """Whether the gradient has fallen by half the digits of the default tolerance."""
        return (
            state.grad_norm <= state.rounding.grad + self._default_rtol(state) ** 0.5 * state.scale
        )

    def _test(self, problem: Problem, state: State, tol: Array, noise: Noise) -> Move:
        """A step that ends the solve with its status, or else lets it go on.

        It may finish the work of a solver that has stalled, but not do that work in its place.
        """
        small = self._awaits_test(state, tol)
        found = second_order_test(problem, state, noise, small, self._preconditioner_at)
        depends, evals = depends_on_x(problem, state, noise, found.status == Status.CONVERGED)
        unproven = (found.status == Status.CONVERGED) & ~(depends & self._gradient_counts(state))
        may_move = self._is_second_order | small | self._is_near(state)
        refused = (found.status == Status.RUNNING) & ~may_move
        status = first_status((unproven | refused, Status.STALLED), otherwise=found.status)

        to = tree.where(refused, current(state), found.to)
        memory = tree.where(status == Status.RUNNING, self.init_memory(problem, to), state.memory)
        decrease = jnp.maximum(state.value - to.value, 0)
        return Move(to, memory, found.cost_evals + evals, found.hess_evals, status, decrease)


def stalled_if(condition: Array) -> Array:
    return first_status((condition, Status.STALLED), otherwise=Status.RUNNING)


@jit
def start(solver: Solver, problem: Problem, x0: Tree) -> State:
    here, rounding = problem._start(x0)
    status = first_status(
        (~problem._admits(here, rounding), Status.INVALID_INPUT),
        (~_is_finite(here), Status.NON_FINITE),
        otherwise=Status.RUNNING,
    )
    memory = solver.init_memory(problem, here)
    zero = jnp.zeros((), "int32")
    return State(
        *here,
        initial_norm=here.grad_norm,
        scale=here.grad_norm,
        rounding=rounding,
        decrease=jnp.full_like(here.grad_norm, jnp.inf),
        steps=zero,
        cost_evals=zero + 2,
        hess_evals=zero,
        status=status,
        memory=jax.tree.map(lambda leaf: _as_array(leaf, here.grad_norm.dtype), memory),
    )


def _as_array(leaf: Any, float_type: Any) -> Array:
    """A Python float takes the precision of the problem."""
    return jnp.asarray(leaf, float_type if type(leaf) is float else jnp.result_type(leaf))


@jit
def advance(solver: Solver, problem: Problem, state: State, tol: Array) -> State:
    move = solver.move(problem, state, tol)
    _check_move(f"{type(solver).__name__}.move", move, state)
    if not solver._is_built_in:  # Some of riemax's own claim a minimum, to ask for the test.
        claims = move.status == Status.CONVERGED
        move = move._replace(status=first_status((claims, Status.RUNNING), otherwise=move.status))
    return apply_move(state, move)


def apply_move(state: State, move: Move) -> State:
    finite = _is_finite(move.to)
    to = tree.where(finite, current(move.to), current(state))
    moved = moved_to(state, to)._replace(
        # The gradient at a start near a saddle says nothing of the problem's scale.
        scale=jnp.maximum(state.scale, to.grad_norm),
        decrease=move.decrease,
        steps=state.steps + 1,
        cost_evals=state.cost_evals + move.cost_evals,
        hess_evals=state.hess_evals + move.hess_evals,
        status=first_status((~finite, Status.NON_FINITE), otherwise=move.status),
        memory=move.memory,
    )
    return tree.cast_like(moved, state)


def check_state(solver: Solver, problem: Problem, state: State) -> None:
    """Raise unless this solver, with these sizes, made the state."""
    expected = jax.eval_shape(solver.init_memory, problem, current(state))
    if _layout(state.memory) != _layout(expected):
        raise ValueError(
            f"the state does not come from this {type(solver).__name__}: continue with the solver "
            "that made it, or start afresh from state.x"
        )


def _check_move(name: str, move: Any, state: State) -> None:
    check_type(f"the result of {name}", move, Move, "an rx.Move")
    if not isinstance(move.to, Iterate | State):
        raise TypeError(
            f"{name} must move to problem.evaluate(x), or to the state to stay, "
            f"got {type(move.to).__name__}"
        )
    if not jnp.issubdtype(jnp.result_type(move.status), jnp.integer):
        raise TypeError(f"{name} must give an rx.Status as its status, got {move.status!r}")
    if _layout(move.memory) != _layout(state.memory):
        got, expected = (jax.tree.map(jnp.shape, memory) for memory in (move.memory, state.memory))
        raise ValueError(
            f"{name} must return a memory shaped like the first, {expected}, got {got}"
        )
    for new, old in zip(jax.tree.leaves(move.memory), jax.tree.leaves(state.memory)):
        if jnp.issubdtype(jnp.result_type(new), jnp.inexact) > jnp.issubdtype(
            old.dtype, jnp.inexact
        ):
            raise TypeError(
                f"{name} returned {jnp.result_type(new)} where the first memory holds {old.dtype}; "
                "start from a float, such as 0.0"
            )


def _layout(memory: Any) -> Any:
    return jax.tree.structure(memory), [jnp.shape(leaf) for leaf in jax.tree.leaves(memory)]


def _is_finite(iterate: Iterate) -> Array:
    return jnp.isfinite(iterate.value) & jnp.isfinite(iterate.grad_norm)


@jit
def _checked_advance(solver: Solver, problem: Problem, state: State) -> State:
    check_state(solver, problem, state)
    return advance(solver, problem, state, jnp.zeros_like(state.grad_norm))
