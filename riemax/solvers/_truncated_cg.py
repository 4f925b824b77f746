"""The Steihaug-Toint method: conjugate gradients on a quadratic model, stopped at the edge of a ball."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.tree import Tree
from riemax.manifolds._base import Manifold

# An iteration that gains a digit is worth more than the outer step that it may spare.
_FAST = 0.1


class ModelStep(NamedTuple):
    """An approximate minimiser of `<g, v> + <v, H v> / 2`."""

    step: Tree
    change: Array  # Of the model; negative.
    length: Array  # In the norm that the radius bounds.
    on_boundary: Array


class _Loop(NamedTuple):
    step: Tree
    residual: Tree
    direction: Tree
    # Inner products, updated by recurrence: residual with its preconditioned self, then step and direction.
    rz: Array
    ss: Array
    sd: Array
    dd: Array
    change: Array
    on_boundary: Array
    done: Array
    products: Array


def truncated_cg(
    manifold: Manifold,
    x: Tree,
    grad: Tree,
    hessian: Callable[[Tree], Tree],
    radius: Array,
    target: Array,
    stretch_target: Array,
    max_products: Any,
    precondition: Callable[[Tree], Tree] | None = None,
) -> tuple[ModelStep, Array]:
    """Minimise the model until its gradient's norm is `target`, and count the products.

    While it converges fast, it goes on towards `stretch_target`. A preconditioner P makes the ball `<v, v / P>`.
    """
    inner = lambda u, v: manifold.inner(x, u, v)

    def iterate(s: _Loop) -> _Loop:
        hd = hessian(s.direction)
        curvature = inner(s.direction, hd)
        alpha = s.rz / curvature
        inside = (curvature > 0) & (s.ss + alpha * (2 * s.sd + alpha * s.dd) < radius**2)
        room = radius**2 - s.ss
        alpha = jnp.where(inside, alpha, room / (s.sd + jnp.sqrt(s.sd**2 + s.dd * room)))
        # Where the Hessian is not finite, trust the slope alone.
        change = s.change - alpha * s.rz + jnp.where(jnp.isfinite(curvature), alpha * curvature * alpha / 2, 0)

        # The Hessian's output is tangent, so only rounding leaves the tangent space, by ulps of the first residual.
        residual = tree.axpy(alpha, hd, s.residual)
        rr = inner(residual, residual)
        z = residual if precondition is None else precondition(residual)
        rz = rr if precondition is None else inner(residual, z)
        beta = rz / s.rz
        unmet = rr > jnp.where(beta < _FAST**2, stretch_target, target) ** 2
        return _Loop(
            step=tree.axpy(alpha, s.direction, s.step),
            residual=residual,
            direction=tree.axpy(beta, s.direction, tree.neg(z)),
            rz=rz,
            ss=s.ss + alpha * (2 * s.sd + alpha * s.dd),
            sd=beta * (s.sd + alpha * s.dd),
            dd=rz + beta**2 * s.dd,
            change=change,
            on_boundary=~inside,
            done=~(inside & unmet & (rz > 0) & (change < s.change)),
            products=s.products + 1,
        )

    # A small gradient is the difference of large vectors. Projecting again removes the normal error that this leaves,
    # along which the model has no curvature.
    grad = manifold.project(x, grad)
    z = grad if precondition is None else precondition(grad)
    rz = inner(grad, z)
    zero, no = jnp.zeros_like(rz), jnp.array(False)
    first = _Loop(tree.zeros_like(grad), grad, tree.neg(z), rz, zero, zero, rz, zero, no, ~(rz > 0), jnp.int32(0))
    last = lax.while_loop(lambda s: ~s.done & (s.products < max_products), iterate, first)
    return ModelStep(manifold.project(x, last.step), last.change, jnp.sqrt(last.ss), last.on_boundary), last.products
