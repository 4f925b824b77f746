"""The tangent space at a point, with the manifold's metric."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.tree import Tree
from riemax.manifolds._base import Manifold

Linear = Callable[[Tree], Tree]

PROBES = 8  # Random vectors for an estimate of size: one alone is too often small by chance.
THOROUGH_SWEEPS = 10  # For a Krylov method whose answer no later step improves.
_MOST_ITERATIONS = 100_000


class TangentSpace(NamedTuple):
    """The tangent space at x."""

    manifold: Manifold
    x: Tree

    def inner(self, u: Tree, v: Tree) -> Array:
        return self.manifold.inner(self.x, u, v)

    def norm(self, v: Tree) -> Array:
        return self.manifold.norm(self.x, v)

    def safe_norm(self, v: Tree) -> Array:
        """The norm, also where its square would overflow or underflow."""
        plain = self.norm(v)
        limits = jnp.finfo(plain.dtype)
        shift = jnp.asarray(2.0 ** (3 * limits.maxexp // 4), plain.dtype)
        too_small = plain < limits.tiny**0.5 / limits.eps
        factor = jnp.where(too_small, shift, jnp.where(plain < jnp.inf, 1, 1 / shift))
        return self.norm(tree.scale(factor, v)) / factor

    def project(self, v: Tree) -> Tree:
        return self.manifold.project(self.x, v)

    def retract(self, v: Tree) -> Tree:
        return self.manifold.retract(self.x, v)

    def extent(self) -> Array:
        """A length that is large for a step from x: its own, and at least 1."""
        return jnp.fmax(self.norm(self.project(self.x)), 1)

    def covector(self, functional: Callable[[Tree], Array]) -> Tree:
        """A linear functional on tangent vectors, as a cotangent in JAX's convention."""
        return jax.grad(lambda u: functional(self.project(u)))(tree.zeros_like(self.x))

    def vector(self, cotangent: Tree) -> Tree:
        """The tangent vector that represents a cotangent in the metric."""
        return self.manifold.egrad_to_rgrad(self.x, tree.conj(cotangent))

    def adjoint(self, apply: Linear) -> Linear:
        """The adjoint, in the metric, of a linear map of this space."""
        return lambda w: self.vector(self.covector(lambda u: self.inner(apply(u), w)))

    def budget(self, sweeps: int = 2) -> int:
        """A bound on Krylov iterations. Without rounding, one sweep of the dimension would do."""
        return min(sweeps * (self.manifold.dim + 10), _MOST_ITERATIONS)

    def sizes(self, v: Tree) -> Tree:
        """For each entry of v, the size of its part. A part is what may have units of its own."""
        return self.manifold._sizes(self.x, v)

    def largest_sizes(self, draw: Callable[[Array], Tree]) -> Tree:
        """The sizes of the tangent vector `draw(seed)`: the largest over a few seeds."""

        def include(seed: Array, largest: Tree) -> Tree:
            return jax.tree.map(jnp.fmax, largest, self.sizes(draw(seed)))

        zero = tree.zeros_like(self.sizes(self.x))
        return lax.fori_loop(jnp.int32(0), jnp.int32(PROBES), include, zero)

    def probe(self, seed: Any) -> Tree:
        """A tangent vector without a pattern, of a size near 1 in each part.

        Equal sizes would often make it orthogonal to a direction such as (1, 1, 0, ...).
        """
        v = self.project(tree.scramble_like(self.x, seed))
        nearest_power = lambda size: jnp.exp2(jnp.round(jnp.log2(size)))
        return tree.rescale(tree.reciprocal(jax.tree.map(nearest_power, self.sizes(v))), v)
