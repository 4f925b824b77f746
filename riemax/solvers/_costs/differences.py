"""Derivatives by central differences, for functions that JAX cannot differentiate."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.tree import Tree
from riemax._jax.derivatives import opaque_hessian_product


def _both_ways(along: Callable[[Array], Tree], h: Array) -> list[Tree]:
    """`along(h)` and `along(-h)`, from one copy of the function, which need not batch."""
    return tree.unstack(lax.map(along, jnp.stack([h, -h])))


def directional_difference(
    function: Callable[[Tree], Tree], x: Tree, v: Tree, stretch: Any = 1
) -> Tree:
    """`(f(x + h v) - f(x - h v)) / 2h`.

    The step changes no entry of x by more than `stretch` eps^(1/3) of its size, or of 1.
    """
    h = tree.divide(stretch * tree.eps(x) ** (1 / 3), _relative_size(v, x))
    change = tree.sub(*_both_ways(lambda t: function(tree.axpy(t, v, x)), h))
    return jax.tree.map(lambda a: tree.divide(a, 2 * h).astype(a.dtype), change)


def odd_and_even(cost: Callable[[Tree], Array], value: Array, step: Tree) -> tuple[Array, Array]:
    """The first and second differences of a cost that has this value at 0.

    They are about the slope and the curvature along the step.
    """
    ends = _both_ways(lambda sign: cost(tree.scale(sign, step)), jnp.ones_like(tree.largest(step)))
    return (ends[0] - ends[1]) / 2, (ends[0] - value) + (ends[1] - value)


def gradient_by_differences(cost: Callable[[Tree], Array], x: Tree, stretch: Any = 1) -> Tree:
    """The Euclidean gradient, an entry at a time."""
    flat, unravel = tree.ravel_real(x)

    def slope(i: Array) -> Array:
        axis = (jnp.arange(flat.size) == i).astype(flat.dtype)
        return directional_difference(cost, x, unravel(axis), stretch)

    return unravel(lax.map(slope, jnp.arange(flat.size)).astype(flat.dtype))


def extrapolated_gradient(cost: Callable[[Tree], Array], x: Tree) -> Tree:
    """The same to fourth order, by Richardson's rule."""
    by_step = functools.partial(gradient_by_differences, cost, x)
    near, far = tree.unstack(lax.map(by_step, jnp.array([1, 2], tree.largest(x).dtype)))
    return tree.axpy(1 / 3, tree.sub(near, far), near)


def is_unresolved(step: Tree, x: Tree) -> Array:
    """Whether the step is shorter than differences can locate a minimum, where terms cancel."""
    return _relative_size(step, x) <= tree.eps(x) ** (2 / 3)


def hessian_by_differences(gradient: Callable[[Tree], Tree], x: Tree, v: Tree) -> Tree:
    """The Euclidean Hessian times v, as a linear function of v that JAX can transpose."""
    flat, unravel = tree.ravel_real(v)

    def product(x: Tree, flat: Array) -> Array:
        return tree.ravel_real(directional_difference(gradient, x, unravel(flat)))[0]

    return unravel(opaque_hessian_product(product, x, flat))


def _relative_size(v: Tree, x: Tree) -> Array:
    return tree.largest(jax.tree.map(lambda d, a: d / jnp.maximum(abs(a), 1), v, x))
