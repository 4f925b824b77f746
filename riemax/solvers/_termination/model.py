"""What the Hessian says of a point: Newton's step, and the direction that curves least."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.tree import Tree
from riemax.solvers._tangent import TangentSpace


class NewtonStep(NamedTuple):
    """For the absolute value of the curvature."""

    step: Tree
    decrement: Array  # The decrease that it promises.

    @classmethod
    def none(cls, space: TangentSpace) -> "NewtonStep":
        return cls(tree.zeros_like(space.x), jnp.zeros_like(tree.largest(space.x)))


class QuadraticModel(NamedTuple):
    """A quadratic model, split into curved directions and those that are flat to rounding.

    Attributes:
        newton: Newton's step in the curved directions.
        guess: One that includes the flat directions, or 0. Their curvatures may be mere rounding.
        flat_decrement: The least decrease that the slope promises in the flat directions.
        least_curved: A direction of negative curvature, or a flat one, or one that curves little.
        curvature: That along `least_curved`, less its rounding error.
        is_settled: Whether the iterations ran to their end, so that the model has missed nothing.
        products: The Hessian products taken.
    """

    newton: NewtonStep
    guess: NewtonStep
    flat_decrement: Array
    least_curved: Tree
    curvature: Array
    is_settled: Array
    products: Array
