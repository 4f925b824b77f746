"""What the Hessian says of a point: Newton's step, and a direction that does not curve upwards."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.tree import Tree
from riemax._jax.compilation import precise
from riemax._jax.control import when
from riemax._linalg.small_spectra import small_eigh
from riemax.solvers._coordinates import (
    FEW_UNKNOWNS,
    Basis,
    balance_matrix,
    balance_operator,
    coordinate_basis,
)
from riemax.solvers._rounding import ULPS
from riemax.solvers._tangent import Linear, TangentSpace

# A Krylov space of this size shows negative curvature down to about a hundredth of the largest.
_PROBE_PRODUCTS = 50


class NewtonStep(NamedTuple):
    """For the absolute value of the curvature."""

    step: Tree
    decrement: Array  # The decrease that it promises.

    @classmethod
    def none(cls, space: TangentSpace) -> "NewtonStep":
        return cls(tree.zeros_like(space.x), jnp.zeros_like(tree.largest(space.x)))


class QuadraticModel(NamedTuple):
    """A quadratic model, split into curved directions and those that are flat to rounding.

    Attributes:
        newton: Newton's step in the curved directions.
        guess: One that includes the flat directions, or 0. Their curvatures may be mere rounding.
        flat_decrement: The least decrease that the slope promises in the flat directions.
        least_curved: A direction of negative curvature; failing that a flat one; failing that 0.
        curvature: That along `least_curved`, less its rounding error.
        products: The Hessian products taken.
    """

    newton: NewtonStep
    guess: NewtonStep
    flat_decrement: Array
    least_curved: Tree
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


class _Spectrum(NamedTuple):
    """The gradient and the Hessian in a basis of eigenvectors, after balancing."""

    rows: Array  # Of the basis.
    slopes: Array
    curvatures: Array  # Ascending.
    has_linear_variable: Array

    def resolution(self) -> Array:
        return ULPS * tree.eps(self.rows) * jnp.maximum(jnp.max(abs(self.curvatures)), 1)

    def flat(self) -> Array:
        return abs(self.curvatures) <= self.resolution()

    def newton(self, space: TangentSpace) -> NewtonStep:
        coordinates = jnp.where(self.flat(), 0, -self.slopes / abs(self.curvatures))
        step = Basis(space, self.rows).vector(coordinates)
        return NewtonStep(step, -self.slopes @ coordinates / 2)


def _spectrum(basis: Basis, grad: Tree, hessian: Linear) -> _Spectrum:
    matrix, slopes = basis.matrix(hessian, basis), basis.products(grad)
    matrix = jnp.where(jnp.isfinite(matrix).all(), matrix / 2 + matrix.T / 2, 0)
    scales = balance_matrix(matrix)
    curvatures, vectors = small_eigh(scales[:, None] * matrix * scales)
    return _Spectrum(
        rows=basis.transformed(scales[:, None] * vectors).rows,
        slopes=(scales * slopes) @ vectors,
        curvatures=curvatures,
        has_linear_variable=jnp.any((slopes != 0) & ~jnp.any(matrix != 0, axis=1)),
    )


class _Looks(NamedTuple):
    first: _Spectrum
    last: _Spectrum
    taken: Array


def _look_twice_if_flat(space: TangentSpace, grad: Tree, hessian: Linear) -> _Looks:
    """The second look is along the eigenvectors of the first.

    The error of a Hessian product often lies in the stiff directions. Along coordinate axes it
    hides every small curvature. Along the eigenvectors it does not.
    """

    def look(old: _Looks) -> _Looks:
        new = _spectrum(Basis(space, old.last.rows), grad, hessian)
        return _Looks(tree.where(old.taken == 0, new, old.first), new, old.taken + 1)

    axes = coordinate_basis(space)
    zero = jnp.zeros_like(axes.products(grad))
    unseen = _Spectrum(axes.rows + zero[:, None], zero, zero, zero.any())
    unfinished = lambda looks: looks.last.flat().any() & (looks.taken < 2)
    return lax.while_loop(unfinished, look, _Looks(unseen, unseen, zero[0].astype("int32")))


@precise
def _by_eigenvectors(space: TangentSpace, grad: Tree, hessian: Linear) -> QuadraticModel:
    spectrum, refined, looks = _look_twice_if_flat(space, grad, hessian)
    curvatures, flat, resolution = spectrum.curvatures, spectrum.flat(), spectrum.resolution()
    flat_slopes = jnp.where(flat, spectrum.slopes, 0)
    flat_decrement = flat_slopes @ (flat_slopes / resolution) / 2

    steepest = jnp.max(abs(flat_slopes))
    lowest = (jnp.arange(len(flat)) == 0) & (curvatures[0] <= resolution)
    least_curved = jnp.where(flat[0] & (steepest > 0), -flat_slopes / steepest, lowest)
    return QuadraticModel(
        newton=spectrum.newton(space),
        guess=tree.where(flat.any(), refined.newton(space), NewtonStep.none(space)),
        # A variable without any curvature has no scale by which its slope could be called small.
        flat_decrement=jnp.where(spectrum.has_linear_variable, jnp.inf, flat_decrement),
        least_curved=Basis(space, spectrum.rows).vector(least_curved),
        curvature=jnp.minimum(curvatures[0], 0) - resolution,
        products=looks * len(flat),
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
    decrement = size * space.inner(downhill, newton.solution) * size / 2
    met_flat = newton.curvature <= 0
    flat_decrement = (size * newton.square) ** 2 / abs(newton.curvature) / 2
    probe_is_lower = random.curvature / random.length < newton.curvature / newton.length
    lowest = tree.where(met_flat & ~probe_is_lower, newton, random)
    return QuadraticModel(
        newton=NewtonStep(tree.scale(size, newton.solution), decrement),
        guess=NewtonStep.none(space),
        flat_decrement=jnp.where(met_flat, flat_decrement, 0),
        least_curved=tree.where(lowest.curvature <= 0, lowest.direction, tree.zeros_like(downhill)),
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
