"""Linear least squares with a Jacobian whose columns are scaled to length 1, so that units do not matter.

Moré, The Levenberg-Marquardt algorithm: implementation and theory (1978), section 6.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.pytree import precise
from riemax._core.tree import Tree
from riemax.solvers._coordinates import Basis, coordinate_basis, largest_sizes, reciprocal, rescale
from riemax.solvers._linear import TangentSpace, fit, ravel_real
from riemax.solvers._rounding import PROBES, ULPS

Jacobian = Callable[[Tree], Tree]


class LinearStep(NamedTuple):
    """The minimiser v of `|b + J v|^2 / 2 + damping |D v|^2 / 2`, where D holds the lengths of J's columns."""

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
        components = ravel_real(b)[0].astype(self.left.dtype) @ self.left
        scaled = -components * tree.divide(self.values, self.values**2 + damping)
        image = self.values * scaled
        return LinearStep(
            self.basis.vector(scaled), tree.norm(scaled), image @ (components + image / 2), len(self.basis.rows)
        )


@precise
def factorize(space: TangentSpace, jacobian: Jacobian, least_effect: Any = 0) -> Factored:
    """Form the Jacobian and factor it by QR. The SVD of the small triangle then serves any damping, and any rank.

    A variable that has almost no effect would get a huge step, and could end on a plateau. So its column counts as
    long enough for a change by its own size to have the `least_effect` on the residual.
    """
    basis, eps = coordinate_basis(space), tree.eps(space.x)
    columns = jax.vmap(lambda row: ravel_real(jacobian(basis.unflatten(row)))[0])(basis.rows).astype(basis.rows.dtype)
    largest = jnp.max(abs(columns), axis=1)
    lengths = largest * jnp.linalg.norm(tree.divide(columns, largest[:, None]), axis=1)

    per_size = reciprocal(space.sizes(space.x))
    relative = jax.vmap(lambda row: tree.largest(rescale(per_size, space.sizes(basis.unflatten(row)))))(basis.rows)
    scales = tree.divide(1, jnp.clip(least_effect * relative, lengths, lengths / eps**0.5)).astype(lengths.dtype)

    q, r = jnp.linalg.qr(columns.T * scales)
    left, values, right = jnp.linalg.svd(r, full_matrices=False)
    values = jnp.where(values > ULPS * eps * values[0], values, 0)
    return Factored(q @ left, values, basis.transformed(scales[:, None] * right.T))


def solve_iteratively(
    space: TangentSpace, jacobian: Jacobian, b: Tree, damping: Any, reduction: Array, budget: int
) -> LinearStep:
    """By conjugate gradients, until the gradient has fallen by the factor `reduction`. D is estimated from products."""
    transpose = jax.linear_transpose(jacobian, space.x)
    adjoint = lambda r: space.vector(transpose(tree.conj(r))[0])
    scales = reciprocal(largest_sizes(space, lambda seed: adjoint(tree.scramble_like(b, seed))))
    found = fit(
        space,
        lambda v: jacobian(rescale(scales, v)),
        lambda r: rescale(scales, adjoint(r)),
        tree.neg(b),
        tree.dot,
        budget=budget,
        gradient_reduction=reduction,
        damping=damping,
    )
    length = space.norm(found.solution)
    change = found.change - damping * length**2 / 2
    return LinearStep(rescale(scales, found.solution), length, change, 2 * found.iterations + 1 + PROBES)
