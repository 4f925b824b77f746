"""The problem of finding a zero of a vector field."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
from jax import Array

from riemax._core import tree
from riemax._core.tree import Tree
from riemax.manifolds._base import Manifold
from riemax.solvers._problem import Iterate, Problem, Rounding, close_over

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
        return Iterate(x, square / 2, field, tree.safe_sqrt(square), aux)

    def hessian(self, x: Tree) -> Callable[[Tree], Tree]:
        """The covariant derivative of the field."""
        field, derivative = jax.linearize(lambda y: self._field(y)[0], x)
        return lambda u: self.manifold.connection(x, u, field, derivative(u))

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
    return FieldProblem(function, manifold)
