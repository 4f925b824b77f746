"""What the Hessian says of a point: Newton's step, and a direction that does not curve upwards."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.compilation import precise
from riemax._core.control import when
from riemax._core.tree import Tree
from riemax._linalg.small_spectra import small_eigh
from riemax.solvers._interface.rounding import ULPS
from riemax.solvers._interface.tangent import Linear, TangentSpace
from riemax.solvers._steps.coordinates import (
    FEW_UNKNOWNS,
    balance_matrix,
    balance_operator,
    coordinate_basis,
)

# A Krylov space of this size shows negative curvature down to about a hundredth of the largest.
_PROBE_PRODUCTS = 50


class QuadraticModel(NamedTuple):
    """A quadratic model, split into curved directions and those that are flat to rounding.

    Attributes:
        newton: Newton's step in the curved directions, for the absolute value of the curvature.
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


class _Iteration(NamedTuple):
    solution: Tree
    residual: Tree
    direction: Tree
    square: Array  # Of the residual, in the preconditioner's norm.
    length: Array  # The square of the direction's norm, in the inverse of the preconditioner.
    largest: Array  # Of the curvatures of unit directions so far.
    curvature: Array  # Along the last direction, less its rounding error.
    products: Array


def quadratic_model(
    space: TangentSpace,
    grad: Tree,
    hessian: Linear,
    noise: Array,
    budget: Any,
    precondition: Linear | None,
) -> QuadraticModel:
    """Exact for few unknowns. For many, up to `budget` products find the decrement to `noise`."""
    grad = space.project(grad)
    if tree.real_size(grad) <= FEW_UNKNOWNS:
        return _by_eigenvectors(space, grad, hessian)
    return _by_conjugate_gradients(space, grad, hessian, noise, budget, precondition)


@precise
def _by_eigenvectors(space: TangentSpace, grad: Tree, hessian: Linear) -> QuadraticModel:
    basis = coordinate_basis(space)
    matrix, slopes = basis.matrix(hessian, basis), basis.products(grad)
    matrix = jnp.where(jnp.isfinite(matrix).all(), matrix / 2 + matrix.T / 2, 0)

    scales = balance_matrix(matrix)
    balanced = scales[:, None] * matrix * scales
    curvatures, vectors = small_eigh(balanced)
    eigenbasis = basis.transformed(scales[:, None] * vectors)
    components = (scales * slopes) @ vectors

    resolution = ULPS * tree.eps(grad) * jnp.maximum(jnp.max(abs(curvatures)), 1)
    flat = abs(curvatures) <= resolution
    newton = jnp.where(flat, 0, -components / abs(curvatures))
    flat_slopes = jnp.where(flat, components, 0)
    # A variable without any curvature has no scale by which its slope could be called small.
    has_linear_variable = jnp.any((slopes != 0) & ~jnp.any(matrix != 0, axis=1))
    flat_decrement = flat_slopes @ (flat_slopes / resolution) / 2

    steepest = jnp.max(abs(flat_slopes))
    lowest = (jnp.arange(len(flat)) == 0) & (curvatures[0] <= resolution)
    escape = jnp.where(flat[0] & (steepest > 0), -flat_slopes / steepest, lowest)
    return QuadraticModel(
        newton=eigenbasis.vector(newton),
        decrement=-components @ newton / 2,
        flat_decrement=jnp.where(has_linear_variable, jnp.inf, flat_decrement),
        escape=eigenbasis.vector(escape),
        curvature=jnp.minimum(curvatures[0], 0) - resolution,
        products=jnp.int32(len(flat)),
    )


def _by_conjugate_gradients(
    space: TangentSpace,
    grad: Tree,
    hessian: Linear,
    noise: Array,
    budget: Any,
    precondition: Linear | None,
) -> QuadraticModel:
    """A run from the gradient gives Newton's step. One from a probe meets what symmetry hides."""
    probe, products, eps = space.probe(0), jnp.int32(0), tree.eps(grad)
    if precondition is None:
        scales, products = balance_operator(space, hessian)
        precondition, probe = _scaled(scales, probe)
        size = space.safe_norm(tree.rescale(scales, grad))
    else:
        size = space.safe_norm(grad)
    downhill = tree.scale(tree.divide(-1, size), grad)

    targets = jnp.stack([_newton_target(noise, size, eps), eps]).astype(size.dtype)
    budgets = jnp.stack([jnp.int32(budget), jnp.int32(_PROBE_PRODUCTS)])
    solve = lambda run: _conjugate_gradients(space, hessian, precondition, *run)
    runs = lax.map(solve, (tree.stack(downhill, probe), targets, budgets))
    newton, random = tree.unstack(runs)
    return _from_runs(space, downhill, size, newton, random, products)


def model_by_pseudo_inverse(
    space: TangentSpace, grad: Tree, hessian: Linear, noise: Array, budget: Any, inverse: Linear
) -> QuadraticModel:
    """With about the Hessian's pseudo-inverse as the preconditioner for Newton's step.

    That is blind to its null space, so the probe goes without it. The probe then takes most of the
    time, and waits until Newton's step has little left to gain.
    """
    grad, eps = space.project(grad), tree.eps(grad)
    size = space.safe_norm(grad)
    downhill = tree.scale(tree.divide(-1, size), grad)
    target = _newton_target(noise, size, eps)
    gains_much = lambda run: size * space.inner(downhill, run.solution) * size > noise / eps**0.25
    is_close = lambda run: run.square <= eps**0.25 * space.inner(downhill, run.solution)
    suffices = lambda run: gains_much(run) & is_close(run)
    newton = _conjugate_gradients(space, hessian, inverse, downhill, target, budget, suffices)

    def probe(unused: _Iteration) -> _Iteration:
        scales, products = balance_operator(space, hessian)
        task = *_scaled(scales, space.probe(0)), jnp.asarray(eps), jnp.int32(_PROBE_PRODUCTS)
        run = _conjugate_gradients(space, hessian, *task)
        return run._replace(products=run.products + products)

    random = when(~gains_much(newton), probe, newton._replace(products=jnp.int32(0)))
    return _from_runs(space, downhill, size, newton, random, jnp.int32(0))


def _scaled(scales: Tree, probe: Tree) -> tuple[Linear, Tree]:
    """The preconditioner that these scales make, and the probe in their units."""
    precondition = lambda v: tree.rescale(scales, tree.rescale(scales, v))
    return precondition, tree.rescale(tree.reciprocal(scales), probe)


def _newton_target(noise: Array, size: Array, eps: float) -> Array:
    """A residual r leaves a decrement of at most r^2 over the least curvature that is visible."""
    relative_noise = tree.divide(tree.divide(noise, size), size)
    return jnp.maximum(eps * relative_noise, eps**2).astype(size.dtype)


def _from_runs(
    space: TangentSpace,
    downhill: Tree,
    size: Array,
    newton: _Iteration,
    random: _Iteration,
    products: Array,
) -> QuadraticModel:
    """The gradient is `-size downhill`."""
    met_flat = newton.curvature <= 0
    flat_decrement = (size * newton.square) ** 2 / abs(newton.curvature) / 2
    probe_is_lower = random.curvature / random.length < newton.curvature / newton.length
    lowest = tree.where(met_flat & ~probe_is_lower, newton, random)
    return QuadraticModel(
        newton=tree.scale(size, newton.solution),
        decrement=size * space.inner(downhill, newton.solution) * size / 2,
        flat_decrement=jnp.where(met_flat, flat_decrement, 0),
        escape=tree.where(lowest.curvature <= 0, lowest.direction, tree.zeros_like(downhill)),
        curvature=jnp.minimum(lowest.curvature, 0),
        products=products + newton.products + random.products,
    )


def _conjugate_gradients(
    space: TangentSpace,
    hessian: Linear,
    precondition: Linear,
    b: Tree,
    target: Array,
    budget: Array,
    suffices: Callable[[_Iteration], Array] | None = None,
) -> _Iteration:
    """Solve `hessian(v) = b` until the residual's square is `target` times the largest curvature.

    It stops at the first direction whose curvature is not positive beyond rounding.
    """

    def iterate(old: _Iteration) -> _Iteration:
        image = hessian(old.direction)
        curvature = space.inner(old.direction, image)
        curvature = jnp.where(jnp.isfinite(curvature), curvature, 0)
        largest = jnp.maximum(old.largest, abs(curvature) / old.length)
        visible = curvature - ULPS * tree.eps(b) * largest * old.length

        alpha = old.square / curvature
        residual = space.project(tree.axpy(-alpha, image, old.residual))
        z = precondition(residual)
        square = space.inner(residual, z)
        beta = square / old.square
        moved = old._replace(
            solution=tree.axpy(alpha, old.direction, old.solution),
            residual=residual,
            direction=tree.axpy(beta, old.direction, z),
            square=square,
            length=square + beta**2 * old.length,
        )
        new = tree.where(visible > 0, moved, old)
        return new._replace(largest=largest, curvature=visible, products=old.products + 1)

    def unfinished(i: _Iteration) -> Array:
        goes_on = (i.curvature > 0) & (i.square > target * i.largest) & (i.products < budget)
        return goes_on if suffices is None else goes_on & ~suffices(i)

    z = precondition(b)
    square = space.inner(b, z)
    zero = jnp.zeros_like(square)
    first = _Iteration(tree.zeros_like(b), b, z, square, square, zero, zero + 1, jnp.int32(0))
    return lax.while_loop(unfinished, iterate, first)
