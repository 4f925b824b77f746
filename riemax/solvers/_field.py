"""The problem of finding a zero of a vector field."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.tree import Tree
from riemax.manifolds._base import Manifold
from riemax.solvers._coordinates import largest_sizes
from riemax.solvers._linear import TangentSpace
from riemax.solvers._problem import Iterate, Problem, Rounding, close_over
from riemax.solvers._rounding import MARGIN, ULPS, nudged
from riemax.solvers._solver import State

# A field is not tangent if its normal part is more than this share of it, and this many times its rounding error.
_MOST_NORMAL_SHARE, _MOST_NORMAL_NOISE = 0.01, 1000


class FieldProblem(Problem):
    """Find a zero of the field `function(x)[0]`. It stands for the gradient, and its merit `|X|^2 / 2` for the cost."""

    self_adjoint: ClassVar[bool] = False

    def _field(self, x: Tree) -> tuple[Tree, Any]:
        field, aux = self.function(x)
        return jax.tree.map(lambda a, b: a.astype(b.dtype), field, x), aux

    def cost(self, x: Tree) -> Array:
        return self.evaluate(x).value

    def evaluate(self, x: Tree) -> Iterate:
        field, aux = self._field(x)
        square = self.manifold.inner(x, field, field)
        return Iterate(x, square / 2, field, TangentSpace(self.manifold, x).safe_norm(field), aux)

    def hessian(self, x: Tree) -> Callable[[Tree], Tree]:
        """The covariant derivative of the field."""
        field, derivative = jax.linearize(lambda y: self._field(y)[0], x)
        return lambda u: self.manifold.connection(x, u, field, derivative(u))

    def vanishes(self, state: State, rtol: float, stalled: Array) -> Array:
        """Whether each part of the field is smaller than its change when each entry of x changes by the share `rtol`.

        If no step makes progress, entries near 0 count as known to a few ulps of 1: terms may cancel there.
        """
        space, eps = TangentSpace(self.manifold, state.x), tree.eps(state.x)
        floor = stalled.astype(state.grad_norm.dtype) * (MARGIN * ULPS * eps / rtol)
        change = lambda seed: tree.sub(self._field(nudged(state.x, rtol / eps, seed, floor))[0], state.grad)
        within = jax.tree.map(jnp.less_equal, space.sizes(state.grad), largest_sizes(space, change))
        return jnp.stack([part.all() for part in jax.tree.leaves(within)]).all()

    def admits(self, here: Iterate, rounding: Rounding) -> Array:
        normal = tree.norm(tree.sub(here.grad, self.manifold.project(here.x, here.grad)))
        share = tree.divide(normal, tree.norm(here.grad))
        skew = (share > _MOST_NORMAL_SHARE) & (share * here.grad_norm > _MOST_NORMAL_NOISE * rounding.grad)
        return super().admits(here, rounding) & ~skew


def zero_finding(field: Callable[..., Any], manifold: Manifold, x: Tree, args: Any, has_aux: bool) -> FieldProblem:
    function = close_over("field", field, x, args, has_aux)
    got, expected = (jax.tree.map(lambda a: a.shape, v) for v in (function.out_shape, x))
    if got != expected:
        raise ValueError(f"field must return a tangent vector of shape {expected}, got {got}")
    for out, leaf in zip(jax.tree.leaves(function.out_shape), jax.tree.leaves(x)):
        if out.dtype.kind == "c" and leaf.dtype.kind != "c":
            raise TypeError(f"field must be real where x is, got {out.dtype}")
    return FieldProblem(function, manifold._for_solvers())
