"""The global minimiser of a quadratic model in a ball of the tangent space."""

import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.pytree import precise
from riemax._core.tree import Tree
from riemax._linalg.krylov_trs import solve_krylov
from riemax._linalg.lanczos import budget
from riemax.solvers._linear import Linear, TangentSpace, ravel_real
from riemax.solvers._truncated_cg import ModelStep

_SLACK = 4  # Curvature within this many times the accuracy of 0 is not negative.


@precise
def global_step(
    space: TangentSpace, grad: Tree, hessian: Linear, radius: Array, noise: Tree, max_steps: int, skip: Array
) -> tuple[ModelStep, Array, Array]:
    """The step, the products it took, and whether the Hessian was shown to have no negative curvature.

    The model is written in the coordinates of the ambient space, so the ball is round there, whatever the metric.
    `noise` is standard normal. With `skip`, the answer comes at once and means nothing.
    """
    coordinates = lambda v: ravel_real(tree.conj(space.covector(lambda u: space.inner(v, u))))[0]
    probe, unravel = ravel_real(noise)
    tangent = lambda flat: space.project(unravel(flat))
    product = lambda flat: coordinates(hessian(tangent(flat)))

    b, accuracy = coordinates(space.project(grad)), tree.eps(grad) ** 0.5
    size = radius * tree.norm(product(probe)) / tree.norm(probe) + tree.norm(b)
    factor = tree.divide(1, size).astype(b.dtype)
    scaled = lambda flat: tree.scale(radius * factor, product(flat))
    found = solve_krylov(scaled, factor * b, probe, budget(b.size, max_steps), accuracy, ball=True, skip=skip)

    # Normal directions have no curvature, so the answer may stray into them: only its tangent part counts.
    step = tree.scale(radius, tangent(found.x))
    change = space.inner(step, tree.axpy(0.5, hessian(step), grad))
    convex = (found.lowest >= -_SLACK * accuracy * found.norm) | (size == 0)
    length = jnp.minimum(tree.norm(step), radius).astype(radius.dtype)
    return ModelStep(step, change, length, found.on_boundary), found.products + 2, convex
