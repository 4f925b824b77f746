"""The Steihaug-Toint method: conjugate gradients on a quadratic model, stopped at a ball's edge.

Absil, Mahony and Sepulchre, Optimization Algorithms on Matrix Manifolds, algorithm 11.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.tree import Tree
from riemax._jax.control import while_packed
from riemax.solvers._model import ModelStep
from riemax.solvers._tangent import Linear, TangentSpace

# An iteration that gains a digit is worth more than the outer step that it may spare.
_FAST_REDUCTION = 0.1


class _Iteration(NamedTuple):
    """The step s, the residual r = g + H s, and the direction d. z is r preconditioned.

    g, H and the change are those of the model divided by the gradient's norm.
    The inner products follow from recurrences. Those of s and d are in the norm of the ball.
    """

    s: Tree
    r: Tree
    d: Tree
    rz: Array
    ss: Array
    sd: Array
    dd: Array
    change: Array  # Of the model.
    on_boundary: Array
    done: Array
    products: Array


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

    def iterate(old: _Iteration) -> _Iteration:
        hd = hessian(old.d)
        curvature = factor * space.inner(old.d, hd)
        squared_length = lambda alpha: old.ss + alpha * (2 * old.sd + alpha * old.dd)

        to_minimum = old.rz / curvature
        room = radius**2 - old.ss
        to_boundary = room / (old.sd + jnp.sqrt(old.sd**2 + old.dd * room))
        # Negative and infinite curvature both lead to the boundary.
        inside = (to_minimum > 0) & (squared_length(to_minimum) < radius**2)
        alpha = jnp.where(inside, to_minimum, to_boundary)
        # Where the Hessian is not finite, trust the slope alone.
        second_order = jnp.where(jnp.isfinite(curvature), alpha * curvature * alpha / 2, 0)
        change = old.change - alpha * old.rz + second_order

        # The Hessian's output is tangent, so r leaves the tangent space only by rounding.
        r = tree.axpy(factor * alpha, hd, old.r)
        rr = space.inner(r, r)
        z = r if precondition is None else precondition(r)
        rz = rr if precondition is None else space.inner(r, z)
        beta = rz / old.rz

        unmet = rr > jnp.where(beta < _FAST_REDUCTION**2, lower_target, target) ** 2
        sound = (rz > 0) & (change < old.change)
        return _Iteration(
            s=tree.axpy(alpha, old.d, old.s),
            r=r,
            d=tree.axpy(beta, old.d, tree.neg(z)),
            rz=rz,
            ss=squared_length(alpha),
            sd=beta * (old.sd + alpha * old.dd),
            dd=rz + beta**2 * old.dd,
            change=change,
            on_boundary=~inside,
            done=~(inside & unmet & sound),
            products=old.products + 1,
        )

    # A small gradient is the difference of large vectors. That leaves an error normal to the
    # manifold, along which the model has no curvature. Projecting again removes it.
    r = space.project(tree.scale(factor, grad))
    z = r if precondition is None else precondition(r)
    rz = space.inner(r, z)
    zero = jnp.zeros_like(rz)
    first = _Iteration(
        s=tree.zeros_like(r),
        r=r,
        d=tree.neg(z),
        rz=rz,
        ss=zero,
        sd=zero,
        dd=rz,
        change=zero,
        on_boundary=jnp.array(False),
        done=~(rz > 0),
        products=jnp.int32(0),
    )
    last = while_packed(lambda i: ~i.done & (i.products < max_products), iterate, first)
    change = grad_norm * last.change
    step = ModelStep(space.project(last.s), change, jnp.sqrt(last.ss), last.on_boundary)
    return step, last.products
