"""The termination test of the method of multipliers, on the cost of its inner solves."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.status import Status, first_status
from riemax._core.tree import Tree
from riemax.solvers._constrained.kkt import size_of
from riemax.solvers._constrained.multipliers import Goal
from riemax.solvers._constrained.problem import CompositeProblem
from riemax.solvers._problem import Problem
from riemax.solvers._rounding import MARGIN, Noise
from riemax.solvers._solver import Move, Solver, start
from riemax.solvers._state import State, current
from riemax.solvers._termination.second_order import second_order_test


class _Outcome(NamedTuple):
    """What the termination test finds for an inner solve's cost."""

    value: Array  # Where it starts.
    noise: Array  # A bound on the rounding error there.
    x: Tree  # Where it ends.
    decrease: Any
    status: Any
    cost_evals: Any
    hess_evals: Any


def test_merit(inner: Solver, problem: CompositeProblem, state: State) -> Move:
    """See whether the inner solve's cost can fall.

    The augmented Lagrangian equals the cost at x, and exceeds it at no feasible point. So if it
    cannot fall, no feasible point nearby is better.
    """
    old, eps = state.memory, tree.eps(state.x)
    tested = _test_relaxed_first(inner, problem, state)

    fell = tested.status == Status.RUNNING
    is_minimum = old.awaits_test & (tested.status == Status.CONVERGED)
    never_met = (old.anchor_value == jnp.inf) & (tested.value * eps**0.25 > tested.noise)
    gives_up = (old.goal == Goal.DISTANCE) & is_minimum & never_met
    # The verdict is in by then, so the last digits of the least violation need not delay it.
    is_least = (old.goal == Goal.VIOLATION) & ~(tested.decrease > eps**0.5 * tested.value)
    status = first_status(
        (is_least, Status.INFEASIBLE),
        (fell | gives_up, Status.RUNNING),
        (old.seeks_cost & is_minimum, Status.CONVERGED),
        otherwise=Status.STALLED,
    )

    # A fall that breaks the constraints shows that the weights are too small.
    x = tree.where(fell, tested.x, state.x)
    residuals = problem.residuals(x, old.multipliers, old.weights) / old.units.slopes
    too_soft = fell & old.seeks_cost & (tree.largest(residuals) > eps**0.25 * size_of(x))
    new = old.stiffer_if(too_soft)._replace(
        goal=jnp.where(gives_up, Goal.VIOLATION, old.goal),
        feasible=old.feasible & ~fell,
        awaits_test=old.awaits_test & (status == Status.CONVERGED),
    )
    to = tree.where(fell, problem.evaluate_with(x, old.multipliers), current(state))
    return Move(to, new, tested.cost_evals, tested.hess_evals, status)


def _test_relaxed_first(inner: Solver, problem: CompositeProblem, state: State) -> _Outcome:
    """Test without the constraints that barely bind, and if that stalls, with them.

    Without them the model may promise a fall that lies beyond one of them.
    """
    old, relaxed = state.memory, state.memory.relaxed(problem)
    one_binds = jnp.any((old.multipliers > 0) & (relaxed.multipliers <= 0))

    def look(carry: tuple[_Outcome, Array]) -> tuple[_Outcome, Array]:
        last, looks = carry
        multipliers = jnp.where(looks == 0, relaxed.multipliers, old.multipliers)
        new = _test_second_order(
            inner, relaxed._replace(multipliers=multipliers).merit(problem), state
        )
        new = new._replace(
            cost_evals=last.cost_evals + new.cost_evals,
            hess_evals=last.hess_evals + new.hess_evals,
        )
        return tree.cast_like(new, last), looks + 1

    def unfinished(carry: tuple[_Outcome, Array]) -> Array:
        last, looks = carry
        return (looks == 0) | ((looks == 1) & one_binds & (last.status == Status.STALLED))

    zero, none = jnp.zeros_like(state.value), jnp.zeros_like(state.steps)
    unseen = _Outcome(zero, zero, state.x, zero, state.status, none, none)
    return lax.while_loop(unfinished, look, (unseen, none))[0]


def _test_second_order(inner: Solver, merit: Problem, state: State) -> _Outcome:
    old = state.memory
    first = start_anyway(inner, merit, state.x)
    # As in any solve, terms that cancel in the cost are gauged at the start, not at x near 0.
    cancelling = jnp.maximum(first.rounding.value, old.seeks_cost * state.rounding.value)
    first = first._replace(
        rounding=first.rounding._replace(value=cancelling),
        hess_evals=state.hess_evals + state.cost_evals,
    )
    # What the cost gains from violations that are within rounding.
    gain = tree.dot(abs(old.multipliers) / MARGIN + old.weights * old.noise, old.noise)
    gain = (old.seeks_cost * gain).astype(first.value.dtype)
    noise = tree.add(merit._noise(first), Noise(gain, MARGIN * gain))
    small_gradient = first.grad_norm <= MARGIN * first.rounding.grad
    found = second_order_test(merit, first, noise, small_gradient, inner._preconditioner_at)
    return _Outcome(
        value=first.value,
        noise=noise.bound,
        x=found.to.x,
        decrease=jnp.maximum(first.value - found.to.value, 0),
        status=found.status,
        cost_evals=first.cost_evals + found.cost_evals,
        hess_evals=found.hess_evals,
    )


def start_anyway(solver: Solver, merit: Problem, x: Tree) -> State:
    """The outer solve has checked the input already."""
    first = start(solver, merit, x)
    finite = tree.all_finite((first.value, first.grad_norm))
    status = first_status((finite, Status.RUNNING), otherwise=Status.NON_FINITE)
    return first._replace(status=status)
