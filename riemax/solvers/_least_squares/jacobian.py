"""Linear least squares with the Jacobian's columns scaled to length 1, so that units do not matter.

Moré, The Levenberg-Marquardt algorithm: implementation and theory (1978), section 6.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.tree import Tree
from riemax._jax.compilation import precise
from riemax._linalg.small_spectra import small_svd
from riemax._linalg.svd import thin_svd
from riemax.solvers._coordinates import Basis, coordinate_basis
from riemax.solvers._linear_solvers import PreconditionedSpace, Space, cgls
from riemax.solvers._rounding import ULPS
from riemax.solvers._tangent import PROBES, Linear, TangentSpace


class LinearStep(NamedTuple):
    """The minimiser v of `|b + J v|^2 / 2 + damping |D v|^2 / 2`. D holds J's column lengths."""

    step: Tree
    length: Array  # |D v|.
    change: Array  # Of the first term.
    products: Any


class Factored(NamedTuple):
    """`J / D = left diag(values) right'`, where `basis` holds the columns of `right / D`."""

    left: Array
    values: Array
    basis: Basis

    @precise
    def solve(self, b: Tree, damping: Any) -> LinearStep:
        components = tree.ravel_real(b)[0].astype(self.left.dtype) @ self.left
        coordinates = -components * tree.divide(self.values, self.values**2 + damping)
        image = self.values * coordinates
        return LinearStep(
            step=self.basis.vector(coordinates),
            length=tree.norm(coordinates),
            change=image @ (components + image / 2),
            products=len(self.basis.rows),
        )


@precise
def factorize(space: TangentSpace, jacobian: Linear, least_effect: Any = 0) -> Factored:
    """Form the Jacobian and factor it. Its SVD serves any damping and rank.

    A variable that has almost no effect would get a huge step, and could end on a plateau. So its
    column counts as long enough for a change by its own size to have the `least_effect` on the
    residual.
    """
    basis, eps = coordinate_basis(space), tree.eps(space.x)
    columns = basis.map(jacobian).astype(basis.rows.dtype)
    largest = jnp.max(abs(columns), axis=1)
    lengths = largest * jnp.linalg.norm(tree.divide(columns, largest[:, None]), axis=1)

    per_size = tree.reciprocal(space.sizes(space.x))

    def relative_change(row: Array) -> Array:
        return tree.largest(tree.rescale(per_size, space.sizes(basis.unflatten(row))))

    least_lengths = least_effect * jax.vmap(relative_change)(basis.rows)
    counted_lengths = jnp.clip(least_lengths, lengths, lengths / eps**0.5)
    scales = tree.divide(1, counted_lengths).astype(lengths.dtype)

    left, values, right = small_svd(columns.T * scales, thin_svd)
    values = jnp.where(values > ULPS * eps * values[0], values, 0)
    return Factored(left, values, basis.transformed(scales[:, None] * right.T))


def solve_iteratively(
    space: TangentSpace, jacobian: Linear, b: Tree, damping: Any, reduction: Any, budget: Any
) -> LinearStep:
    """By CGLS, until the gradient has fallen by `reduction`. D is estimated from products."""
    adjoint = _adjoint(space, jacobian)
    lengths = space.largest_sizes(lambda seed: adjoint(tree.scramble_like(b, seed)))
    scales = tree.reciprocal(lengths)
    apply = lambda v: jacobian(tree.rescale(scales, v))
    apply_adjoint = lambda residual: tree.rescale(scales, adjoint(residual))
    found = _by_cgls(space, apply, apply_adjoint, b, damping, reduction, budget)
    return found._replace(step=tree.rescale(scales, found.step), products=found.products + PROBES)


def solve_preconditioned(
    space: PreconditionedSpace, jacobian: Linear, b: Tree, damping: Any, reduction: Any, budget: Any
) -> LinearStep:
    """The same with a preconditioner P, whose inverse takes the place of `D^2`.

    P is first scaled as an inverse of `J'J` would be, so that the damping has no units.
    """
    adjoint = _adjoint(space.space, jacobian)
    first = space.from_gradient(adjoint(b))
    image = jacobian(first.vector)
    scale = tree.divide(space.inner(first, first), tree.dot(image, image))
    scaled = space._replace(precondition=lambda v: tree.scale(scale, space.precondition(v)))
    apply = lambda pair: jacobian(pair.vector)
    apply_adjoint = lambda residual: scaled.from_gradient(adjoint(residual))
    found = _by_cgls(scaled, apply, apply_adjoint, b, damping, reduction, budget)
    return found._replace(step=found.step.vector, products=found.products + 2)


def _by_cgls(
    space: Space, apply: Linear, adjoint: Linear, b: Tree, damping: Any, reduction: Any, budget: Any
) -> LinearStep:
    """In a space whose own norm is `|D v|`."""
    settings = {"budget": budget, "gradient_reduction": reduction, "damping": damping}
    fit = cgls(space, apply, adjoint, tree.neg(b), tree.dot, **settings)
    length = space.norm(fit.solution)
    change = fit.change - damping * length**2 / 2
    return LinearStep(fit.solution, length, change, products=2 * fit.iterations + 1)


def _adjoint(space: TangentSpace, jacobian: Linear) -> Linear:
    transpose = jax.linear_transpose(jacobian, space.x)
    return lambda residual: space.vector(transpose(tree.conj(residual))[0])
