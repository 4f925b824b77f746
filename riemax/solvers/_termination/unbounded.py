"""Whether a cost has no lower bound, as far as floating point can tell."""

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.tree import Tree
from riemax._jax.control import compute_if
from riemax.solvers._problem import Problem
from riemax.solvers._state import State
from riemax.solvers._tangent import TangentSpace


def is_unbounded(problem: Problem, first: State, state: State) -> Array:
    """Whether the cost keeps falling while it, or x, dwarfs the start beyond rounding."""
    if not problem._may_be_unbounded:
        return jnp.array(False)
    eps = tree.eps((state.x, state.value))
    huge = jnp.maximum(jnp.finfo(state.value.dtype).max ** 0.5, abs(first.value) / eps)
    overflows = (state.value < -huge) & (state.grad_norm >= state.scale)

    # x has grown by a factor of 1 / eps^2.
    far_out = tree.largest(state.x) * eps**2 > jnp.maximum(tree.largest(first.x), 1)

    def shrank(now: Array, then: Array) -> Array:
        return jnp.any((now != 0) & (abs(now) < eps**2 * jnp.minimum(abs(then), 1)))

    # Infinity may also lie at an edge, as 0 does on `Positive`. There the metric grows instead.
    near_zero = jnp.stack(jax.tree.leaves(jax.tree.map(shrank, state.x, first.x))).any()
    fall = first.value - state.value

    def keeps_falling(x: Tree) -> Array:
        """Whether a change of the runaway parts of x by their own size would add to the fall."""
        space, ones = TangentSpace(problem.manifold, x), jax.tree.map(jnp.ones_like, x)
        metrics = space.sizes(ones), TangentSpace(problem.manifold, first.x).sizes(ones)

        def runs_away(a: Array, grad: Array, metric: Array, first_metric: Array) -> Array:
            at_an_edge = metric * eps**2 > jnp.maximum(first_metric, 1)
            pushed_back = (jnp.sign(a).conj() * grad).real < 0
            return (far_out | (at_an_edge & ~pushed_back)).astype(metric.dtype)

        runaway = jax.tree.map(runs_away, x, state.grad, *metrics)
        slopes = tree.rescale(runaway, space.sizes(state.grad))
        return tree.dot(slopes, space.sizes(space.project(x))) > eps**0.5 * fall

    suspect = (far_out | near_zero) & (fall > 0)
    return overflows | compute_if(suspect, keeps_falling, state.x, jnp.zeros_like(suspect))
