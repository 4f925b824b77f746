"""Steps for one rigid motion that turn about the centre of the data, wherever the origin lies.

The metric of `SpecialEuclidean` measures turns about the origin. Far from it, a small turn moves
the data a long way and a shift has to undo that, so the Hessian is ill-conditioned. Turns about the
centre need no shift.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.tree import Tree
from riemax._jax.compilation import compiled, precise
from riemax._linalg import lapack
from riemax._linalg.matrix import skew
from riemax.manifolds._product import Product
from riemax.solvers._problem import Problem


def _torque(rotation: Array, force: Array, point: Array) -> Array:
    """The gradient of `force' rotation point` on the rotations."""
    return rotation @ skew(jnp.outer(force @ rotation, point))


class Pivoted(Product):
    """Rigid motions `(R, t)`, stepped in the variables R and `t + R pivot`, in the same metric."""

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


@compiled
def centre(problem: Problem, x: Tree) -> Array:
    """Where in the body the forces act that resist a shift: for squared distances, the centroid."""
    rotation, translation = x
    n = len(translation)
    # One shift along each axis, and a last one of 0.
    shifts = jnp.maximum(tree.largest(translation), 1) * jnp.eye(n + 1, n, dtype=translation.dtype)
    gradients = lax.map(
        lambda shift: problem.evaluate((rotation, translation + shift)).grad, shifts
    )
    torques, forces = (part[:-1] - part[-1] for part in gradients)

    def predicted_torques(point: Array) -> Array:
        return jax.vmap(_torque, (None, 0, None))(rotation, forces, point).ravel()

    point = lapack.lstsq(jax.jacfwd(predicted_torques)(translation), torques.ravel())[0]
    return jnp.where(jnp.isfinite(point).all(), point, 0).astype(translation.dtype)
