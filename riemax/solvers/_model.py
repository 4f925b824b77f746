"""What the methods that minimise a quadratic model `<g, v> + <v, H v> / 2` have in common."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.tree import Tree
from riemax.manifolds._base import Manifold
from riemax.solvers._rounding import MARGIN, ULPS
from riemax.solvers._state import State

_LARGEST_FORCING_TERM = 0.1


class ModelStep(NamedTuple):
    """An approximate minimiser of the model in a ball."""

    step: Tree
    change: Array  # Of the model; negative.
    length: Array  # In the norm that the radius bounds.
    on_boundary: Array


def first_radius(manifold: Manifold) -> float:
    return max(manifold.dim, 1) ** 0.5 / 8


def forcing_term(state: State, order: float = 1.5) -> Array:
    """The factor by which an inner solve reduces its residual, for convergence of this order.

    Nocedal and Wright, Numerical Optimization, theorem 7.2. Always aiming at order 2 saves a step,
    but takes four times the products on max-cut, whose Hessian is singular.
    """
    reduction = tree.divide(state.grad_norm, state.scale)
    floor = MARGIN * ULPS * tree.eps(state.x)
    return jnp.clip(reduction ** (order - 1), floor, _LARGEST_FORCING_TERM)


def inner_target(state: State, tol: Array, order: float = 1.5) -> Array:
    """The residual at which an inner solve stops: no lower than `tol` needs, until that is met."""
    enough = jnp.where((state.grad_norm > tol) | jnp.isinf(tol), tol / 2, 0)
    return jnp.maximum(forcing_term(state, order) * state.grad_norm, enough)
