"""The state that all solvers share. Checkpoints hold these fields by name, so they never change."""

from typing import Any, NamedTuple

from jax import Array

from riemax._core.tree import Tree


class Iterate(NamedTuple):
    """A point with the cost and its gradient there, as in the first five fields of `State`."""

    x: Tree
    value: Array
    grad: Tree
    grad_norm: Array
    aux: Any


class Rounding(NamedTuple):
    """How far rounding moved the cost and the gradient at the start. Neither decides on success."""

    value: Array
    grad: Array


class State(NamedTuple):
    """A solve between two steps. Pass it as `x0` to continue, or save it like any pytree of arrays.

    `scale`, `rounding`, `decrease` and `memory` are the solver's own: save them, but do not rely on
    their contents.

    Attributes:
        x: The current point.
        value: The cost there.
        grad: The Riemannian gradient there; for `find_zero`, the field.
        grad_norm: Its norm.
        aux: The cost's second output, with `has_aux=True`.
        initial_norm: `grad_norm` at the start, which `rtol` refers to.
        scale: The largest `grad_norm` so far.
        rounding: How far rounding moved the cost and the gradient at the start.
        decrease: How much the cost may still fall, to judge by the last step; infinite if unknown.
        steps: Steps so far, rejected ones included.
        cost_evals: Evaluations of the cost, each with its gradient.
        hess_evals: Products with the Hessian or the Jacobian.
        status: `Status.RUNNING`, or why the solver cannot go on.
        memory: What this solver remembers.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> paused = rx.minimize(jnp.sum, rx.Sphere(4), atol=1e-4, max_steps=1)
        >>> resumed = rx.minimize(jnp.sum, rx.Sphere(4), paused.state, atol=1e-4)
        >>> print(paused.state.steps, resumed.success)
        1 True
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


def current(state: State | Iterate) -> Iterate:
    return Iterate(state.x, state.value, state.grad, state.grad_norm, state.aux)


def moved_to(state: State, iterate: Iterate) -> State:
    return state._replace(**iterate._asdict())
