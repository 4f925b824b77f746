"""The global minimiser of a quadratic model in a ball of the tangent space."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.tree import Tree
from riemax._jax.compilation import precise
from riemax._linalg.krylov.lanczos import SymmetricMap, budget
from riemax._linalg.trust_region.by_lanczos import solve_by_lanczos
from riemax.solvers._model import ModelStep
from riemax.solvers._tangent import Linear, TangentSpace

_SLACK = 4  # Curvature within this many times the accuracy of 0 is not negative.


class GlobalStep(NamedTuple):
    step: ModelStep
    products: Array
    convex: Array  # Whether the Hessian was shown to have no negative curvature.
    resolved: Array  # Whether the step's decrease exceeds the error of the method.


@precise
def global_step(
    space: TangentSpace,
    grad: Tree,
    hessian: Linear,
    radius: Array,
    noise: Tree,
    max_steps: int,
    skip: Array,
) -> GlobalStep:
    """By the Lanczos method of `trs`.

    The model is written in the coordinates of the ambient space, so the ball is round there,
    whatever the metric. `noise` is standard normal. With `skip`, the answer comes at once and means
    nothing.
    """
    probe, unravel = tree.ravel_real(noise)

    def tangent(flat: Array) -> Tree:
        return space.project(unravel(flat))

    def coordinates(v: Tree) -> Array:
        covector = space.covector(lambda u: space.inner(v, u))
        return tree.ravel_real(tree.conj(covector))[0]

    def tangent_product(flat: Array) -> Array:
        return coordinates(hessian(tangent(flat)))

    def normal_square(flat: Array) -> Array:
        normal = flat - tree.ravel_real(tangent(flat))[0]
        return tree.dot(normal, normal) / 2

    # Normal directions get a typical curvature. With none, the least error in the Hessian would
    # make it look indefinite.
    curvature = tree.norm(tangent_product(probe)) / tree.norm(probe)
    product = lambda flat: tangent_product(flat) + curvature * jax.grad(normal_square)(flat)

    # Scale the model to a problem of size about 1 in the unit ball.
    b = coordinates(space.project(grad))
    size = radius * curvature + tree.norm(b)
    factor = tree.divide(1, size).astype(b.dtype)
    scaled_product = lambda flat: tree.scale(radius * factor, product(flat))

    accuracy = tree.eps(grad) ** 0.5
    limits = budget(b.size, max_steps)
    a = SymmetricMap(scaled_product)
    found = solve_by_lanczos(a, factor * b, lambda: probe, limits, accuracy, True, skip=skip)

    step = tree.scale(radius, tangent(found.x))
    change = space.inner(step, tree.axpy(0.5, hessian(step), grad))
    length = jnp.minimum(tree.norm(step), radius).astype(radius.dtype)
    convex = (found.lowest >= -_SLACK * accuracy * found.norm) | (size == 0)
    resolved = -change > accuracy * size * radius
    model_step = ModelStep(step, change, length, found.on_boundary)
    return GlobalStep(model_step, found.products + 2, convex, resolved)
