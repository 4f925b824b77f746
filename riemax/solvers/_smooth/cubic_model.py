"""Minimising the model `<g, v> + <v, H v> / 2 + weight |v|^3 / 3`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.tree import Tree
from riemax.solvers._tangent import Linear, TangentSpace

_MOST_ROOT_STEPS = 60  # Enough for bisection alone.


class CubicStep(NamedTuple):
    step: Tree
    residual: Tree  # The gradient of the model's quadratic part.
    gradient: Tree  # Of the whole model.
    direction: Tree
    change: Array  # Of the quadratic part.
    done: Array
    products: Array


def minimize_cubic(
    space: TangentSpace, grad: Tree, hessian: Linear, weight: Array, target: Array, budget: int
) -> CubicStep:
    """Polak and Ribière's conjugate gradients with exact steps, down to the gradient `target`."""

    def iterate(old: CubicStep) -> CubicStep:
        d = tree.scale(tree.divide(1, space.norm(old.direction)), old.direction)
        hd = hessian(d)
        slope, curvature = space.inner(old.residual, d), space.inner(d, hd)
        finite = jnp.isfinite(curvature)
        curvature = jnp.where(finite, curvature, 0)  # Trust the slope alone.
        ss, sd = space.inner(old.step, old.step), space.inner(old.step, d)
        t = _line_minimum(slope, curvature, weight, ss, sd)

        step = tree.axpy(t, d, old.step)
        residual = tree.axpy(t, hd, old.residual)
        gradient = tree.axpy(weight * space.norm(step), step, residual)
        square = space.inner(gradient, gradient)
        overlap = space.inner(gradient, old.gradient)
        beta = jnp.maximum((square - overlap) / space.inner(old.gradient, old.gradient), 0)
        return CubicStep(
            step=step,
            residual=residual,
            gradient=gradient,
            direction=space.project(tree.axpy(beta, old.direction, tree.neg(gradient))),
            change=old.change + t * (slope + t * curvature / 2),
            done=~(finite & (square > target**2) & (t > 0)),
            products=old.products + 1,
        )

    grad = space.project(grad)
    first = CubicStep(
        step=tree.zeros_like(grad),
        residual=grad,
        gradient=grad,
        direction=tree.neg(grad),
        change=jnp.zeros_like(weight),
        done=jnp.array(False),
        products=jnp.int32(0),
    )
    return lax.while_loop(lambda m: ~m.done & (m.products < budget), iterate, first)


class _Root(NamedTuple):
    t: Array
    low: Array
    high: Array
    settled: Array
    steps: Array


def _line_minimum(slope: Array, curvature: Array, weight: Array, ss: Array, sd: Array) -> Array:
    """The t > 0 that minimises `slope t + curvature t^2 / 2 + weight |s + t d|^3 / 3`.

    d is a unit vector, `ss` is <s, s> and `sd` is <s, d>. Newton's method, kept inside a bracket.
    """

    def refine(root: _Root) -> _Root:
        t = root.t
        length = tree.safe_sqrt(ss + t * (2 * sd + t))
        first = slope + curvature * t + weight * length * (sd + t)
        second = curvature + weight * (length + tree.divide((sd + t) ** 2, length))
        low = jnp.where(first < 0, t, root.low)
        high = jnp.where(first < 0, root.high, t)
        newton = t - first / second
        new = jnp.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
        moved = abs(new - t) > tree.eps(t) ** 0.5 * new
        return _Root(new, low, high, ~moved, root.steps + 1)

    zero = jnp.zeros_like(slope)
    from_the_slope = jnp.sqrt((abs(slope) + abs(curvature * sd)) / weight)
    high = abs(sd) + abs(curvature) / weight + from_the_slope
    first = _Root(zero, zero, high, jnp.array(False), jnp.int32(0))
    return lax.while_loop(lambda r: ~r.settled & (r.steps < _MOST_ROOT_STEPS), refine, first).t
