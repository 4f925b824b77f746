"""The problem of finding a zero of a vector field."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.status import Status
from riemax._core.tree import Tree
from riemax.manifolds._base import Manifold
from riemax.solvers._problem import Problem
from riemax.solvers._rounding import MARGIN, ULPS, nudged
from riemax.solvers._state import Iterate, Rounding, State
from riemax.solvers._tangent import Linear, TangentSpace
from riemax.solvers._user_function import trace_checked

# A field is not tangent if its normal part exceeds both this share of the field, and this many
# times the field's rounding error.
_MOST_NORMAL_SHARE, _MOST_NORMAL_NOISE = 0.01, 1000


class FieldProblem(Problem):
    """Find a zero of a field X. It stands for the gradient, and `|X|^2 / 2` for the cost."""

    _is_minimization: ClassVar[bool] = False

    def cost(self, x: Tree) -> Array:
        return self.evaluate(x).value

    def evaluate(self, x: Tree) -> Iterate:
        field, aux = self._field(x)
        space = TangentSpace(self.manifold, x)
        return Iterate(x, space.inner(field, field) / 2, field, space.safe_norm(field), aux)

    def hessian(self, x: Tree) -> Linear:
        """The covariant derivative of the field."""
        field, derivative = jax.linearize(lambda y: self._field(y)[0], x)
        return lambda u: self.manifold.connection(x, u, field, derivative(u))

    def _field(self, x: Tree) -> tuple[Tree, Any]:
        field, aux = self._function(x)
        return tree.cast_like(field, x), aux

    def _is_solved(self, state: State, rtol: float) -> Array:
        """Whether each part of the field is smaller than its change when x changes by `rtol`.

        Once the solver has stalled, entries of x near 0 count as known only to a few ulps of 1,
        since terms may cancel there.
        """
        space, eps = TangentSpace(self.manifold, state.x), tree.eps(state.x)
        stalled = state.status != Status.RUNNING
        floor = stalled.astype(state.grad_norm.dtype) * (MARGIN * ULPS * eps / rtol)

        def change(seed: Array) -> Tree:
            nearby = nudged(state.x, rtol / eps, seed, floor)
            return tree.sub(self._field(nearby)[0], state.grad)

        within = jax.tree.map(jnp.less_equal, space.sizes(state.grad), space.largest_sizes(change))
        return jnp.stack([part.all() for part in jax.tree.leaves(within)]).all()

    def _admits(self, here: Iterate, rounding: Rounding) -> Array:
        normal = tree.sub(here.grad, self.manifold.project(here.x, here.grad))
        share = tree.divide(tree.norm(normal), tree.norm(here.grad))
        above_rounding = share * here.grad_norm > _MOST_NORMAL_NOISE * rounding.grad
        not_tangent = (share > _MOST_NORMAL_SHARE) & above_rounding
        return super()._admits(here, rounding) & ~not_tangent


def field_problem(
    field: Callable[..., Any], manifold: Manifold, x: Tree, args: Any, has_aux: bool
) -> Problem:
    function = trace_checked("field", field, x, args, has_aux)
    got, expected = tree.shapes(function.out_shape), tree.shapes(x)
    if got != expected:
        raise ValueError(f"field must return a tangent vector of shape {expected}, got {got}")
    for out, leaf in zip(jax.tree.leaves(function.out_shape), jax.tree.leaves(x)):
        if out.dtype.kind == "c" and leaf.dtype.kind != "c":
            raise TypeError(f"field must be real where x is, got {out.dtype}")
    return FieldProblem(function, manifold)
