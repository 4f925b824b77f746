"""The start of a solve that was given none."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.checks import check_type
from riemax._core.tree import Tree
from riemax._jax.compilation import jit
from riemax.manifolds._base import Manifold
from riemax.solvers._problem import Problem

_DEFAULT_SEED = 0x57A27  # Unlike the small seeds that may have drawn the data.


def draw(manifold: Manifold, key: Array | None) -> Tree:
    check_type("manifold", manifold, Manifold, "a manifold such as rx.Sphere(3)")
    return manifold.random_point(jax.random.key(_DEFAULT_SEED) if key is None else key)


def within_the_data(problem: Problem, x: Tree) -> Tree:
    """A random point of fixed rank, shrunk until it changes the cost by less than a quarter.

    A start that dwarfs the data has to pass close by 0, where the rank collapses.
    """
    is_cone = type(problem.manifold)._scaled is not Manifold._scaled
    return _shrunk(problem, x) if is_cone and problem._is_minimization else x


@jit
def _shrunk(problem: Problem, x: Tree) -> Tree:
    problem, one = lax.stop_gradient(problem), jnp.ones_like(tree.largest(x))
    cost = lambda factor: problem.cost(problem.manifold._scaled(x, factor))
    at_tip = cost(0 * one)
    is_too_large = lambda factor: (at_tip != 0) & (abs(cost(factor) - at_tip) > abs(at_tip) / 4)
    return problem.manifold._scaled(x, lax.while_loop(is_too_large, lambda f: f / 2, one))
