"""The Steihaug-Toint method: conjugate gradients on a quadratic model, stopped at a ball's edge.

Absil, Mahony and Sepulchre, Optimization Algorithms on Matrix Manifolds, algorithm 11.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.tree import Tree
from riemax._jax.control import while_packed
from riemax._linalg.krylov.conjugate_gradients import Conjugate, ConjugateGradients
from riemax.solvers._model import ModelStep
from riemax.solvers._tangent import Linear, TangentSpace

# An iteration that gains a digit is worth more than the outer step that it may spare.
_FAST_REDUCTION = 0.1


class _Iteration(NamedTuple):
    """For the model divided by the gradient's norm. s is the step, and d the next direction.

    Their inner products follow from recurrences, and are in the norm of the ball.
    """

    conjugate: Conjugate
    ss: Array
    sd: Array
    change: Array  # Of the model.
    on_boundary: Array
    done: Array


def truncated_cg(
    space: TangentSpace,
    grad: Tree,
    hessian: Linear,
    radius: Array,
    *,
    grad_norm: Array,
    target: Array,
    lower_target: Array,
    max_products: Any,
    precondition: Linear | None,
) -> tuple[ModelStep, Array]:
    """Minimise the model until the residual's norm is `target`, and count the products.

    While it converges fast, it goes on towards `lower_target`. A preconditioner P makes the ball
    round in the norm of its inverse.
    """
    # The iteration divides the model by the gradient's norm. Otherwise <d, H d> would hold the
    # cube of the cost's unit, which soon leaves the range of float32.
    factor = tree.divide(1, grad_norm)
    target, lower_target = factor * target, factor * lower_target
    # The Hessian's output is tangent, so the residual leaves the tangent space only by rounding.
    method = ConjugateGradients(lambda d: tree.scale(factor, hessian(d)), space.inner, precondition)

    def iterate(old: _Iteration) -> _Iteration:
        d, slope = method.direction(old.conjugate), old.conjugate.square
        squared_length = lambda alpha: old.ss + alpha * (2 * old.sd + alpha * d.length)

        to_minimum = slope / d.curvature
        room = radius**2 - old.ss
        to_boundary = room / (old.sd + jnp.sqrt(old.sd**2 + d.length * room))
        # Negative and infinite curvature both lead to the boundary.
        inside = (to_minimum > 0) & (squared_length(to_minimum) < radius**2)
        alpha = jnp.where(inside, to_minimum, to_boundary)
        # Where the Hessian is not finite, trust the slope alone.
        second_order = jnp.where(jnp.isfinite(d.curvature), alpha * d.curvature * alpha / 2, 0)
        change = old.change - alpha * slope + second_order

        new = method.step(old.conjugate, d, alpha)
        aim = jnp.where(new.beta < _FAST_REDUCTION**2, lower_target, target)
        unmet, sound = method.plain_square(new) > aim**2, (new.square > 0) & (change < old.change)
        ss, sd = squared_length(alpha), new.beta * (old.sd + alpha * d.length)
        return _Iteration(new, ss, sd, change, ~inside, done=~(inside & unmet & sound))

    # A small gradient is the difference of large vectors. That leaves an error normal to the
    # manifold, along which the model has no curvature. Projecting again removes it.
    start = method.start(space.project(tree.scale(-factor, grad)))
    zero = jnp.zeros_like(start.square)
    first = _Iteration(start, zero, zero, zero, jnp.array(False), done=~(start.square > 0))
    last = while_packed(lambda i: ~i.done & (i.conjugate.products < max_products), iterate, first)
    step, change = space.project(last.conjugate.solution), grad_norm * last.change
    return ModelStep(step, change, jnp.sqrt(last.ss), last.on_boundary), last.conjugate.products
