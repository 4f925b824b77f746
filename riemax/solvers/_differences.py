"""Derivatives by central differences, for functions that JAX cannot differentiate."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.tree import Tree
from riemax.solvers._linear import ravel_real


def directional_difference(function: Callable[[Tree], Tree], x: Tree, v: Tree) -> Tree:
    """The derivative along v, from a step that changes no entry by more than eps^(1/3) of its size, or of 1."""
    reach = tree.largest(jax.tree.map(lambda a, d: d / jnp.maximum(abs(a), 1), x, v))
    h = tree.divide(tree.eps(x) ** (1 / 3), reach)
    ends = lax.map(lambda t: function(tree.axpy(t, v, x)), jnp.stack([h, -h]))
    return jax.tree.map(lambda pair: tree.divide(pair[0] - pair[1], 2 * h).astype(pair.dtype), ends)


def gradient_by_differences(cost: Callable[[Tree], Array], x: Tree) -> Tree:
    """The Euclidean gradient, an entry at a time."""
    flat, unravel = ravel_real(x)
    axis = lambda i: unravel((jnp.arange(flat.size) == i).astype(flat.dtype))
    slopes = lax.map(lambda i: directional_difference(cost, x, axis(i)), jnp.arange(flat.size))
    return unravel(slopes.astype(flat.dtype))
