"""The change of the cost over a step, also where rounding hides it.

Near a minimum the cost changes by the square of the gradient, so values stop telling steps apart
when half the digits are reached. Slopes still do. Hager and Zhang, A new conjugate gradient method
with guaranteed descent and an efficient line search (2005), section 4.
"""

import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.tree import Tree
from riemax.solvers._problem import Problem
from riemax.solvers._state import Iterate, State


def cost_change(
    problem: Problem, state: State, value: Array, first_slope: Array, last_slope: Array
) -> Array:
    """`value - state.value`, or, within rounding, the trapezoid rule on the slopes at both ends.

    It is NaN unless the value and the last slope are finite.
    """
    by_values = value - state.value
    by_slopes = (first_slope + last_slope) / 2

    # Measuring the rounding error takes evaluations, so it is done only if it could matter.
    disagree = jnp.where(by_slopes < 0, by_values > by_slopes / 2, by_values < 0)
    terms = abs(state.value) + state.scale * tree.largest(state.x)
    small = abs(by_values) <= tree.eps(state.x) ** 0.5 * terms + state.rounding.value
    in_doubt = disagree & small & (abs(by_values) > problem._least_noise(state))
    noise = problem._noise_if(in_doubt, state).bound

    change = jnp.where(abs(by_values) <= noise, by_slopes, by_values)
    finite = jnp.isfinite(value) & jnp.isfinite(last_slope)
    return jnp.where(finite, change, jnp.nan).astype(first_slope.dtype)


def step_change(problem: Problem, state: State, step: Tree, new: Iterate) -> tuple[Array, Array]:
    """The first slope of a step that led to `new`, and its change of cost."""
    manifold = problem.manifold
    first_slope = manifold.inner(state.x, state.grad, step)
    last_slope = manifold.inner(new.x, new.grad, manifold.transport(state.x, new.x, step))
    return first_slope, cost_change(problem, state, new.value, first_slope, last_slope)
