"""What the Hessian says of a point: Newton's step, and a direction that does not curve upwards."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.tree import Tree
from riemax._jax.compilation import precise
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

_UNLUCKY = 1e-3  # The chance that a probe has too little of an eigenvector for it to be found.
_MOST_SWEEPS = 100  # Of the dimension. Rounding delays conjugate gradients far beyond one.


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
        least_curved: A direction of negative curvature, or a flat one, or one that curves little.
        curvature: That along `least_curved`, less its rounding error.
        is_settled: Whether the iterations ran to their end, so that the model has missed nothing.
        products: The Hessian products taken.
    """

    newton: NewtonStep
    guess: NewtonStep
    flat_decrement: Array
    least_curved: Tree
    curvature: Array
    is_settled: Array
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
    patience: Array,
    precondition: Linear | None,
    pseudo_inverse: Linear | None,
) -> QuadraticModel:
    """Exact for few unknowns. For many, it finds the decrement to `noise`.

    Args:
        patience: The products after which a step will do that promises far more than the noise.
        precondition: A definite preconditioner.
        pseudo_inverse: About that of the Hessian.
    """
    grad = space.project(grad)
    if pseudo_inverse is None and tree.real_size(grad) <= FEW_UNKNOWNS:
        return _by_eigenvectors(space, grad, hessian)
    task = space, grad, hessian, noise, patience
    return _by_conjugate_gradients(*task, precondition, pseudo_inverse)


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
    lowest = jnp.arange(len(flat)) == 0
    least_curved = jnp.where(flat[0] & (steepest > 0), -flat_slopes / steepest, lowest)
    return QuadraticModel(
        newton=spectrum.newton(space),
        guess=tree.where(flat.any(), refined.newton(space), NewtonStep.none(space)),
        # A variable without any curvature has no scale by which its slope could be called small.
        flat_decrement=jnp.where(spectrum.has_linear_variable, jnp.inf, flat_decrement),
        least_curved=Basis(space, spectrum.rows).vector(least_curved),
        curvature=jnp.where(flat[0], jnp.minimum(curvatures[0], 0), curvatures[0]) - resolution,
        is_settled=jnp.array(True),
        products=looks * len(flat),
    )


def _by_conjugate_gradients(
    space: TangentSpace,
    grad: Tree,
    hessian: Linear,
    noise: Array,
    patience: Array,
    precondition: Linear | None,
    pseudo_inverse: Linear | None,
) -> QuadraticModel:
    """A run from the gradient gives Newton's step. One from a probe meets what symmetry hides.

    While every curvature is positive, a residual keeps at least its first part along an
    eigenvector of negative curvature. So a probe whose residual has fallen below that rules it out.
    """
    probe, products, eps = space.probe(0), jnp.int32(0), tree.eps(grad)
    definite, size = precondition, space.safe_norm(grad)
    if definite is None:
        scales, products = balance_operator(space, hessian)
        definite = lambda v: tree.rescale(scales, tree.rescale(scales, v))
        probe = tree.rescale(tree.reciprocal(scales), probe)
        size = space.safe_norm(tree.rescale(scales, grad))
    downhill = tree.scale(tree.divide(-1, size), grad)
    # A residual r leaves a decrement of at most r^2 over the least curvature that is visible.
    target = jnp.maximum(eps * tree.divide(tree.divide(noise, size), size), eps**2)
    of_probe = _UNLUCKY**2 / max(space.manifold.dim, 1) * space.inner(probe, definite(probe))
    twice_decrement = lambda run: size * space.inner(downhill, run.solution) * size

    def run(gains_much: Array, task: tuple[Tree, Array]) -> tuple[Array, tuple[_Iteration, Array]]:
        b, is_probe = task

        def inverse(v: Tree) -> Tree:
            """A pseudo-inverse alone would be blind to its null space."""
            if pseudo_inverse is None:
                return definite(v)
            return tree.axpy(is_probe, definite(v), pseudo_inverse(v))

        def is_settled(i: _Iteration) -> Array:
            goal = jnp.where(is_probe, of_probe, target * i.largest)
            return ~(i.curvature > 0) | ~(i.square > goal)

        def is_useful(i: _Iteration) -> Array:
            return ~is_probe & (twice_decrement(i) > noise / eps**0.25)

        def unfinished(i: _Iteration) -> Array:
            suffices = i.products >= patience
            if pseudo_inverse is not None:  # Then the square is about the error of the decrement.
                suffices |= i.square * size * size <= eps**0.25 * twice_decrement(i)
            has_budget = i.products < space.budget(_MOST_SWEEPS)
            return has_budget & ~gains_much & ~is_settled(i) & ~(is_useful(i) & suffices)

        last = _conjugate_gradients(space, hessian, inverse, b, unfinished)
        return is_useful(last) & (last.curvature > 0), (last, is_settled(last))

    tasks = tree.stack(downhill, probe), jnp.array([False, True])
    runs, settled = lax.scan(run, jnp.array(False), tasks)[1]
    newton, random = tree.unstack(runs)

    met_flat = newton.curvature <= 0
    flat_decrement = (size * newton.square) ** 2 / abs(newton.curvature) / 2
    probe_is_lower = random.curvature / random.length < newton.curvature / newton.length
    lowest = tree.where(met_flat & ~probe_is_lower, newton, random)
    return QuadraticModel(
        newton=NewtonStep(tree.scale(size, newton.solution), twice_decrement(newton) / 2),
        guess=NewtonStep.none(space),
        flat_decrement=jnp.where(met_flat, flat_decrement, 0),
        least_curved=tree.where(lowest.curvature <= 0, lowest.direction, tree.zeros_like(grad)),
        curvature=jnp.minimum(lowest.curvature, 0),
        is_settled=settled.all(),
        products=products + runs.products.sum(dtype="int32"),
    )


def _conjugate_gradients(
    space: TangentSpace,
    hessian: Linear,
    precondition: Linear,
    b: Tree,
    unfinished: Callable[[_Iteration], Array],
) -> _Iteration:
    """For `hessian(v) = b`. It does not step along a direction that is flat to rounding."""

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

    z = precondition(b)
    square = space.inner(b, z)
    zero = jnp.zeros_like(square)
    first = _Iteration(tree.zeros_like(b), b, z, square, square, zero, zero + 1, jnp.int32(0))
    return lax.while_loop(unfinished, iterate, first)
