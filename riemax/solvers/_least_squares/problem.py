"""The problem of minimising a sum of squares, or of a robust loss of them."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.pytree import Pytree, static
from riemax._core.tree import Tree
from riemax._linalg.matrix import abs2
from riemax.manifolds._base import Manifold
from riemax.solvers._problem import Problem
from riemax.solvers._user_function import trace_checked

# Each is a function of a square z, in units of the scale. Near 0 it is z.
LOSSES: dict[str, Callable[[Array], Array]] = {
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.where(z <= 1, 1, z)) - 1),
    "cauchy": jnp.log1p,
}


class Loss(Pytree):
    """What stands for the squares of a residual's entries, or of its slices along an axis."""

    name: str
    scale: Any
    axis: Any = static()

    def total(self, residual: Tree) -> Array:
        one = lambda leaf: jnp.sum(LOSSES[self.name](self._squares(leaf)))
        total = tree.total(jax.tree.map(one, residual))
        return (self.scale * total * self.scale).astype(total.dtype)

    def weights(self, residual: Tree) -> Tree:
        """With these factors on its entries, the plain sum of squares has the same gradient."""
        slopes = jax.grad(lambda z: jnp.sum(LOSSES[self.name](z)))
        return jax.tree.map(lambda leaf: jnp.sqrt(slopes(self._squares(leaf))), residual)

    def _squares(self, leaf: Array) -> Array:
        squares = abs2(leaf / jnp.asarray(self.scale, leaf.real.dtype))
        if self.axis is None or not leaf.ndim:
            return squares
        return jnp.sum(squares, self.axis, keepdims=True)


class HalfSquare(Pytree):
    """The cost `|residual|^2 / 2`, which remembers its residual."""

    residual: Any
    loss: Loss | None = None

    def __call__(self, x: Tree) -> tuple[Array, Any]:
        residual, aux = self.residual(x)
        total = tree.dot(residual, residual) if self.loss is None else self.loss.total(residual)
        return total / 2, aux


class ResidualProblem(Problem):
    """Minimise `|residual(x)|^2 / 2`."""

    _function: HalfSquare

    _is_nonnegative: ClassVar[bool] = True

    def residual(self, x: Tree) -> Tree:
        return self._function.residual(x)[0]

    def _weighted_at(self, x: Tree) -> Callable[[Tree], Tree]:
        """The residual, with the weights that a robust loss gives it at x.

        Both losses are concave in the squares. So what lowers the weighted sum lowers the cost.
        """
        if self._function.loss is None:
            return self.residual
        weights = self._function.loss.weights(self.residual(x))
        return lambda y: tree.rescale(weights, self.residual(y))


def residual_problem(
    residual: Callable[..., Any], manifold: Manifold, x: Tree, args: Any, has_aux: bool
) -> Problem:
    function = trace_checked("residual", residual, x, args, has_aux)
    out = function.out_shape
    leaves = jax.tree.leaves(out)
    if not leaves or not all(jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in leaves):
        raise TypeError(f"residual must return floating or complex arrays, got {out}")
    return ResidualProblem(HalfSquare(function), manifold)
