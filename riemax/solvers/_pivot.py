"""Steps for one rigid motion that turn about the centre of the data, wherever the origin of the coordinates lies.

The metric of `SpecialEuclidean` measures turns about the origin. Far from it, a small turn moves the data a long way
and a shift has to undo that, so the Hessian is ill-conditioned. Turns about the centre need no shift.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.pytree import precise
from riemax._core.tree import Tree
from riemax._linalg.matrix import skew
from riemax.manifolds._product import Product
from riemax.solvers._problem import Problem


def _torque(rotation: Array, force: Array, point: Array) -> Array:
    """The gradient of `force' rotation point` on the rotations."""
    return rotation @ skew(jnp.outer(force @ rotation, point))


class Pivoted(Product):
    """Rigid motions `(R, t)`, stepped as if the variables were R and `t + R pivot`. The metric stays the product's."""

    pivot: Array

    def retract(self, x: Tree, v: Tree) -> Tree:
        (rotation, translation), (spin, shift) = x, v
        turned = self.manifolds[0].retract(rotation, spin)
        return turned, translation + shift + (rotation + spin - turned) @ self.pivot

    def hessian_at(self, x: Tree, g: Tree) -> Callable[[Tree, Tree], Tree]:
        """The second derivative along those steps. It is the Hessian at critical points."""
        return super().hessian_at(x, (g[0] - jnp.outer(g[1], self.pivot), g[1]))

    @precise
    def precondition(self, x: Tree, v: Tree) -> Tree:
        """The inverse of the metric of those variables."""
        spin = v[0] - _torque(x[0], v[1], self.pivot)
        return spin, v[1] - spin @ self.pivot


@precise
def centre(problem: Problem, x: Tree) -> Array:
    """The point of the body where the forces act that a shift calls up. For squared distances it is the centroid."""
    rotation, translation = x
    n = len(translation)
    shifts = jnp.maximum(tree.largest(translation), 1) * jnp.eye(n + 1, n, dtype=translation.dtype)
    gradients = lax.map(lambda shift: problem.evaluate((rotation, translation + shift)).grad, shifts)
    torques, forces = (a[:-1] - a[-1] for a in gradients)
    predicted = lambda point: jax.vmap(_torque, (None, 0, None))(rotation, forces, point).ravel()
    point = jnp.linalg.lstsq(jax.jacfwd(predicted)(translation), torques.ravel())[0]
    return jnp.where(jnp.isfinite(point).all(), point, 0).astype(translation.dtype)
