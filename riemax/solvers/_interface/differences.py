"""Derivatives by central differences, for functions that JAX cannot differentiate."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.derivatives import opaque_hessian_product
from riemax._core.tree import Tree


def directional_difference(function: Callable[[Tree], Tree], x: Tree, v: Tree) -> Tree:
    """`(f(x + h v) - f(x - h v)) / 2h`.

    The step changes no entry of x by more than eps^(1/3) of its size, or of 1.
    """
    relative_speeds = jax.tree.map(lambda a, d: d / jnp.maximum(abs(a), 1), x, v)
    h = tree.divide(tree.eps(x) ** (1 / 3), tree.largest(relative_speeds))
    ends = lax.map(lambda t: function(tree.axpy(t, v, x)), jnp.stack([h, -h]))
    return jax.tree.map(lambda pair: tree.divide(pair[0] - pair[1], 2 * h).astype(pair.dtype), ends)


def gradient_by_differences(cost: Callable[[Tree], Array], x: Tree) -> Tree:
    """The Euclidean gradient, an entry at a time."""
    flat, unravel = tree.ravel_real(x)

    def slope(i: Array) -> Array:
        axis = (jnp.arange(flat.size) == i).astype(flat.dtype)
        return directional_difference(cost, x, unravel(axis))

    return unravel(lax.map(slope, jnp.arange(flat.size)).astype(flat.dtype))


def hessian_by_differences(gradient: Callable[[Tree], Tree], x: Tree, v: Tree) -> Tree:
    """The Euclidean Hessian times v, as a linear function of v that JAX can transpose."""
    flat, unravel = tree.ravel_real(v)

    def product(x: Tree, flat: Array) -> Array:
        return tree.ravel_real(directional_difference(gradient, x, unravel(flat)))[0]

    return unravel(opaque_hessian_product(product, x, flat))
