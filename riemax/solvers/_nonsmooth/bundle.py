"""A model of a nonsmooth cost: the maximum of a few of its linearisations, called cuts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.tree import Tree
from riemax._jax.compilation import precise
from riemax.solvers._nonsmooth.simplex import minimize_on_simplex
from riemax.solvers._tangent import TangentSpace

# A cut is distrusted as if, over the size of x, its slope changed by this power of the machine
# epsilon. More would shorten the steps along a narrow valley.
_CURVATURE_POWER = 0.2


class Cut(NamedTuple):
    """The function `v -> f(x) - error + <slope, v>` on the tangent space at x."""

    slope: Tree
    error: Array
    distance: Array  # A bound on that from x to where the cut was taken.


class Bundle(NamedTuple):
    cuts: Cut  # Stacked.
    weights: Array  # Of the convex combination that gives the next step.

    @classmethod
    def of(cls, slope: Tree, size: int, dtype: jnp.dtype) -> "Bundle":
        cut = Cut(slope, jnp.zeros((), dtype), jnp.zeros((), dtype))
        cuts = jax.tree.map(lambda a: jnp.broadcast_to(a, (size, *a.shape)), cut)
        return cls(cuts, (jnp.arange(size) == 0).astype(dtype))

    @precise
    def slope(self) -> Tree:
        combine = lambda a: jnp.tensordot(self.weights, a, 1).astype(a.dtype)
        return jax.tree.map(combine, self.cuts.slope)

    def errors(self, space: TangentSpace) -> Array:
        """Without convexity, or on a curved manifold, a cut from afar may have no error by chance.

        Kiwiel, Methods of Descent for Nondifferentiable Optimization (1985), chapter 3.
        """
        cuts = self.cuts
        share = tree.eps(space.x) ** _CURVATURE_POWER
        curvatures = share * jax.vmap(space.safe_norm)(cuts.slope) / space.extent()
        return jnp.maximum(abs(cuts.error), curvatures * cuts.distance**2)

    def moved(self, space: TangentSpace, v: Tree, y: Tree, change: Array) -> "Bundle":
        """The bundle at y, which the step v reached with this change of the cost."""

        def move(cut: Cut) -> Cut:
            slope = space.manifold.transport(space.x, y, cut.slope)
            error = cut.error + change - space.inner(cut.slope, v)
            return Cut(slope, error, cut.distance + space.norm(v))

        return self._replace(cuts=jax.vmap(move)(self.cuts))

    def with_cut(self, space: TangentSpace, cut: Cut) -> "Bundle":
        """To make room, the two cuts of least weight merge. So their combination stays."""
        unused_first = jnp.where(self.weights > 0, self.weights, -self.errors(space))
        freed, kept = jnp.argsort(unused_first)[:2]
        total = self.weights[freed] + self.weights[kept]
        share = tree.divide(self.weights[freed], total)

        def replace(stack: Array, new: Array) -> Array:
            merged = stack[kept] + (share * (stack[freed] - stack[kept])).astype(stack.dtype)
            return stack.at[kept].set(merged).at[freed].set(new.astype(stack.dtype))

        weights = self.weights.at[kept].set(total).at[freed].set(0)
        return Bundle(jax.tree.map(replace, self.cuts, cut), weights)

    @precise
    def solved(self, space: TangentSpace, t: Array) -> "Bundle":
        """With the weights for which `-t slope()` minimises the model plus `|v|^2 / 2t`."""
        unit = tree.divide(1, tree.largest(self.cuts.slope))
        slopes = tree.scale(unit, self.cuts.slope)
        flat = lambda v: tree.ravel_real(v)[0]
        lowered = lambda v: flat(tree.conj(space.covector(lambda u: space.inner(v, u))))
        gram = jax.vmap(lowered)(slopes) @ jax.vmap(flat)(slopes).T
        linear = (unit * self.errors(space)) * (unit / t)
        weights = minimize_on_simplex(
            gram / 2 + gram.T / 2, linear.astype(gram.dtype), self.weights
        )
        return self._replace(weights=weights)
