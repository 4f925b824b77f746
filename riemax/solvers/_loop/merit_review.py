"""The stopping test of the method of multipliers: a review of the cost of its inner solves."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.status import Status, first_status
from riemax._core.tree import Tree
from riemax.solvers._interface.composite import CompositeProblem
from riemax.solvers._interface.problem import Problem
from riemax.solvers._interface.rounding import MARGIN, Noise
from riemax.solvers._interface.solver import Move, Solver, start
from riemax.solvers._interface.state import State, current
from riemax.solvers._loop.review import review
from riemax.solvers._steps.kkt import size_of
from riemax.solvers._steps.multipliers import Goal


class _Review(NamedTuple):
    """What the stopping test finds for an inner solve's cost."""

    value: Array  # Where it starts.
    noise: Array  # A bound on the rounding error there.
    x: Tree  # Where it ends.
    decrease: Any
    status: Any
    cost_evals: Any
    hess_evals: Any


def review_merit(inner: Solver, problem: CompositeProblem, state: State) -> Move:
    """See whether the inner solve's cost can fall.

    The augmented Lagrangian equals the cost at x, and exceeds it at no feasible point. So if it
    cannot fall, no feasible point nearby is better.
    """
    old, eps = state.memory, tree.eps(state.x)
    reviewed = _review_relaxed_first(inner, problem, state)

    fell = reviewed.status == Status.RUNNING
    is_minimum = old.awaits_test & (reviewed.status == Status.CONVERGED)
    never_met = (old.anchor_value == jnp.inf) & (reviewed.value * eps**0.25 > reviewed.noise)
    gives_up = (old.goal == Goal.DISTANCE) & is_minimum & never_met
    # The verdict is in by then, so the last digits of the least violation need not delay it.
    is_least = (old.goal == Goal.VIOLATION) & ~(reviewed.decrease > eps**0.5 * reviewed.value)
    status = first_status(
        (is_least, Status.INFEASIBLE),
        (fell | gives_up, Status.RUNNING),
        (old.seeks_cost & is_minimum, Status.CONVERGED),
        otherwise=Status.STALLED,
    )

    # A fall that breaks the constraints shows that the weights are too small.
    x = tree.where(fell, reviewed.x, state.x)
    residuals = problem.residuals(x, old.multipliers, old.weights) / old.units.slopes
    too_soft = fell & old.seeks_cost & (tree.largest(residuals) > eps**0.25 * size_of(x))
    new = old.stiffer_if(too_soft)._replace(
        goal=jnp.where(gives_up, Goal.VIOLATION, old.goal),
        feasible=old.feasible & ~fell,
        awaits_test=old.awaits_test & (status == Status.CONVERGED),
    )
    to = tree.where(fell, problem.evaluate_with(x, old.multipliers), current(state))
    return Move(to, new, reviewed.cost_evals, reviewed.hess_evals, status)


def _review_relaxed_first(inner: Solver, problem: CompositeProblem, state: State) -> _Review:
    """Review without the constraints that barely bind, and if that stalls, with them.

    Without them the model may promise a fall that lies beyond one of them.
    """
    old, relaxed = state.memory, state.memory.relaxed(problem)
    one_binds = jnp.any((old.multipliers > 0) & (relaxed.multipliers <= 0))

    def look(carry: tuple[_Review, Array]) -> tuple[_Review, Array]:
        last, looks = carry
        multipliers = jnp.where(looks == 0, relaxed.multipliers, old.multipliers)
        new = _review(inner, relaxed._replace(multipliers=multipliers).merit(problem), state)
        new = new._replace(
            cost_evals=last.cost_evals + new.cost_evals,
            hess_evals=last.hess_evals + new.hess_evals,
        )
        return tree.cast_like(new, last), looks + 1

    def unfinished(carry: tuple[_Review, Array]) -> Array:
        last, looks = carry
        return (looks == 0) | ((looks == 1) & one_binds & (last.status == Status.STALLED))

    zero, none = jnp.zeros_like(state.value), jnp.zeros_like(state.steps)
    unseen = _Review(zero, zero, state.x, zero, state.status, none, none)
    return lax.while_loop(unfinished, look, (unseen, none))[0]


def _review(inner: Solver, merit: Problem, state: State) -> _Review:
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
    move = review(inner, merit, first, noise, small_gradient)
    return _Review(
        value=first.value,
        noise=noise.bound,
        x=move.to.x,
        decrease=move.decrease,
        status=move.status,
        cost_evals=first.cost_evals + move.cost_evals,
        hess_evals=move.hess_evals,
    )


def start_anyway(solver: Solver, merit: Problem, x: Tree) -> State:
    """The outer solve has judged the input already."""
    first = start(solver, merit, x)
    finite = tree.all_finite((first.value, first.grad_norm))
    status = first_status((finite, Status.RUNNING), otherwise=Status.NON_FINITE)
    return first._replace(status=status)
