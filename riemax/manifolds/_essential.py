"""The essential matrices of two-view geometry."""

import jax.numpy as jnp
from jax import Array, random
from jax.typing import DTypeLike

from riemax._linalg.matrix import skew
from riemax._linalg.matrix_functions import expm
from riemax._linalg.svd import leading_subspace, polar_factor
from riemax.manifolds._base import Submanifold
from riemax.manifolds._scalars import real_dtype


class Essential(Submanifold):
    """The 3-by-3 matrices with singular values 1, 1 and 0, in the metric of the ambient space.

    They are the products `cross(t) @ R` of a unit translation t and a rotation R. Two calibrated
    cameras in that relative pose see each point along rays p and q with `q @ E @ p = 0`. The
    retraction is `nearest(x + v)`.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> print(jnp.diag(rx.Essential().nearest(jnp.diag(jnp.array([5.0, 1, 2])))).round(4))
        [1. 0. 1.]
    """

    @property
    def dim(self) -> int:
        return 5

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Array:
        return self.nearest(random.normal(key, (3, 3), real_dtype(dtype)))

    def project(self, x: Array, v: Array) -> Array:
        left, right = x @ x.T, x.T @ x  # The projections onto the planes of its columns and rows.
        inside = left @ v @ right
        return left @ v + v @ right - (3 * inside + x @ v.T @ x) / 2

    def retract(self, x: Array, v: Array) -> Array:
        return self.nearest(x + v)

    def exp(self, x: Array, v: Array) -> Array:
        """The cameras' angular momenta are conserved, and so is the spin within the planes."""
        spin = skew(x.T @ v @ x.T @ x)
        left, right = 2 * skew(v @ x.T), 2 * skew(x.T @ v)
        return self.nearest(expm(left) @ x @ expm(-3 * spin) @ expm(right))

    def nearest(self, a: Array) -> Array:
        plane = leading_subspace(a, 2)
        return plane @ polar_factor(a.T @ plane).T

    def _contains(self, x: Array, tol: float) -> Array:
        return (jnp.max(abs(x @ x.T @ x - x)) <= tol) & (abs(jnp.sum(x**2) - 2) < 1 / 2)
