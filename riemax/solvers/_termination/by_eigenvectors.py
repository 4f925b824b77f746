"""The quadratic model for few unknowns, from the whole Hessian."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.tree import Tree
from riemax._jax.compilation import precise
from riemax._linalg.small_spectra import small_eigh
from riemax.solvers._coordinates import Basis, balance_matrix, coordinate_basis
from riemax.solvers._rounding import ULPS
from riemax.solvers._tangent import Linear, TangentSpace
from riemax.solvers._termination.model import NewtonStep, QuadraticModel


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
def model_by_eigenvectors(space: TangentSpace, grad: Tree, hessian: Linear) -> QuadraticModel:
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
