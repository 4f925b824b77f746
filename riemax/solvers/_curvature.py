"""What the Hessian says of a point: Newton's step, and a direction in which the cost does not curve upwards."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.pytree import precise
from riemax._core.tree import Tree
from riemax.solvers._coordinates import (
    FEW_UNKNOWNS,
    balance_matrix,
    balance_operator,
    coordinate_basis,
    probe_vector,
    reciprocal,
    rescale,
)
from riemax.solvers._linear import Linear, TangentSpace, real_size
from riemax.solvers._rounding import ULPS

_PROBE_PRODUCTS = 50  # Lanczos's method then sees negative curvature down to about a hundredth of the largest.


class QuadraticModel(NamedTuple):
    """A quadratic model, split into the directions whose curvature rounding leaves visible, and the flat ones.

    Attributes:
        newton: Newton's step in the former, for the absolute value of the curvature.
        decrement: The decrease that the model predicts for it.
        flat_decrement: The least decrease that the slope promises in the flat directions.
        escape: A direction of negative curvature; failing that a flat one; failing that 0.
        curvature: That along `escape`, less its rounding error.
        products: The Hessian products taken.
    """

    newton: Tree
    decrement: Array
    flat_decrement: Array
    escape: Tree
    curvature: Array
    products: Array


def quadratic_model(
    space: TangentSpace, grad: Tree, hessian: Linear, noise: Array, budget: Any, precondition: Linear | None
) -> QuadraticModel:
    """Exact for few unknowns. For many, up to `budget` products go to resolve the decrement to within `noise`."""
    grad = space.project(grad)
    if real_size(grad) <= FEW_UNKNOWNS:
        return _by_eigenvectors(space, grad, hessian)
    return _by_conjugate_gradients(space, grad, hessian, noise, budget, precondition)


@precise
def _by_eigenvectors(space: TangentSpace, grad: Tree, hessian: Linear) -> QuadraticModel:
    basis = coordinate_basis(space)
    matrix, slopes = basis.matrix(hessian, basis), basis.products(grad)
    matrix = jnp.where(jnp.isfinite(matrix).all(), matrix / 2 + matrix.T / 2, 0)
    scales = balance_matrix(matrix)
    curvatures, vectors = jnp.linalg.eigh(scales[:, None] * matrix * scales, symmetrize_input=False)
    basis, components = basis.transformed(scales[:, None] * vectors), (scales * slopes) @ vectors

    resolution = ULPS * tree.eps(grad) * jnp.maximum(jnp.max(abs(curvatures)), 1)
    flat = abs(curvatures) <= resolution
    newton = jnp.where(flat, 0, -components / abs(curvatures))
    flat_slopes = jnp.where(flat, components, 0)
    # A variable without any curvature has no scale by which its slope could be called small.
    linear = jnp.any((slopes != 0) & ~jnp.any(matrix != 0, axis=1))

    steepest = jnp.max(abs(flat_slopes))
    lowest = (jnp.arange(len(flat)) == 0) & (curvatures[0] <= resolution)
    escape = jnp.where(flat[0] & (steepest > 0), -flat_slopes / steepest, lowest)
    return QuadraticModel(
        newton=basis.vector(newton),
        decrement=-components @ newton / 2,
        flat_decrement=jnp.where(linear, jnp.inf, flat_slopes @ (flat_slopes / resolution) / 2),
        escape=basis.vector(escape),
        curvature=jnp.minimum(curvatures[0], 0) - resolution,
        products=jnp.int32(len(flat)),
    )


class _Iterate(NamedTuple):
    solution: Tree
    residual: Tree
    direction: Tree
    square: Array  # Of the residual, in the preconditioner's norm.
    length: Array  # The square of the direction's norm, in the inverse of the preconditioner.
    largest: Array  # Of the curvatures of unit directions so far.
    curvature: Array  # Along the last direction, less its rounding error. If it is not positive, the iteration ends.
    products: Array


def _conjugate_gradients(
    space: TangentSpace, hessian: Linear, precondition: Linear, b: Tree, target: Array, budget: Array
) -> _Iterate:
    """Solve `hessian(v) = b` until the residual's square is `target` times the largest curvature."""

    def iterate(s: _Iterate) -> _Iterate:
        image = hessian(s.direction)
        curvature = space.inner(s.direction, image)
        curvature = jnp.where(jnp.isfinite(curvature), curvature, 0)
        largest = jnp.maximum(s.largest, abs(curvature) / s.length)
        alpha = s.square / curvature
        residual = space.project(tree.axpy(-alpha, image, s.residual))
        z = precondition(residual)
        square = space.inner(residual, z)
        beta = square / s.square
        moved = s._replace(
            solution=tree.axpy(alpha, s.direction, s.solution),
            residual=residual,
            direction=tree.axpy(beta, s.direction, z),
            square=square,
            length=square + beta**2 * s.length,
        )
        visible = curvature - ULPS * tree.eps(b) * largest * s.length
        return tree.where(visible > 0, moved, s)._replace(largest=largest, curvature=visible, products=s.products + 1)

    z = precondition(b)
    square = space.inner(b, z)
    zero = jnp.zeros_like(square)
    going = lambda s: (s.curvature > 0) & (s.square > target * s.largest) & (s.products < budget)
    first = _Iterate(tree.zeros_like(b), b, z, square, square, zero, zero + 1, jnp.int32(0))
    return lax.while_loop(going, iterate, first)


def _by_conjugate_gradients(
    space: TangentSpace, grad: Tree, hessian: Linear, noise: Array, budget: Any, precondition: Linear | None
) -> QuadraticModel:
    """A run from the gradient gives Newton's step. One from a random vector meets curvature that symmetry hides."""
    probe, products, eps = probe_vector(space, 0), jnp.int32(0), tree.eps(grad)
    if precondition is None:
        scales, products = balance_operator(space, hessian)
        precondition = lambda v: rescale(scales, rescale(scales, v))
        probe, size = rescale(reciprocal(scales), probe), space.safe_norm(rescale(scales, grad))
    else:
        size = space.safe_norm(grad)

    # A residual r leaves a decrement of at most r^2 over the least curvature that is visible.
    targets = jnp.stack([jnp.maximum(eps * tree.divide(tree.divide(noise, size), size), eps**2), eps]).astype(
        size.dtype
    )
    budgets = jnp.stack([jnp.int32(budget), jnp.int32(_PROBE_PRODUCTS)])
    down = tree.scale(tree.divide(-1, size), grad)
    sides = jax.tree.map(lambda *pair: jnp.stack(pair), down, probe)
    runs = lax.map(lambda run: _conjugate_gradients(space, hessian, precondition, *run), (sides, targets, budgets))
    newton, random = (jax.tree.map(lambda a, i=i: a[i], runs) for i in range(2))

    met_flat = newton.curvature <= 0
    flat_decrement = (size * newton.square) ** 2 / abs(newton.curvature) / 2
    found = tree.where(
        met_flat & ~(random.curvature / random.length < newton.curvature / newton.length), newton, random
    )
    return QuadraticModel(
        newton=tree.scale(size, newton.solution),
        decrement=size * space.inner(down, newton.solution) * size / 2,
        flat_decrement=jnp.where(met_flat, flat_decrement, 0),
        escape=tree.where(found.curvature <= 0, found.direction, tree.zeros_like(grad)),
        curvature=jnp.minimum(found.curvature, 0),
        products=products + runs.products.sum(dtype="int32"),
    )
