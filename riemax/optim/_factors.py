"""Work on each factor of a point: each member of a `Product`, and each copy in a `Power`."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.tree import Tree
from riemax._jax.compilation import compiled
from riemax.manifolds import Manifold, Power, Product


def _by_factor(fn: Callable[..., Any], manifold: Manifold, *trees: Tree) -> Tree:
    """For each array of a point, the number `fn(factor, *parts)`, with an axis for each Power."""
    if isinstance(manifold, Product):
        return manifold._map(lambda *parts: _by_factor(fn, *parts), *trees)
    if isinstance(manifold, Power):
        return jax.vmap(lambda *parts: _by_factor(fn, manifold.manifold, *parts))(*trees)
    number = fn(manifold, *trees)
    return jax.tree.map(lambda _: number, trees[0])


def spread(numbers: Array, array: Array) -> Array:
    """One number for each factor, shaped to broadcast over its array."""
    return numbers.reshape(numbers.shape + (1,) * (array.ndim - numbers.ndim))


@compiled
def squares(manifold: Manifold, x: Tree, v: Tree) -> Tree:
    """The squared norms of a tangent vector."""
    # An indefinite ambient metric, as on the hyperboloid, can round a tiny square below zero.
    square = lambda factor, x, v: jnp.maximum(factor.inner(x, v, v), 0)
    found = _by_factor(square, manifold, x, v)
    return jax.tree.map(lambda a, number: number.astype(a.real.dtype), x, found)


def entries(manifold: Manifold, x: Tree, copies: int = 1) -> Tree:
    """For each array of a point, the number of entries in its factor."""
    if isinstance(manifold, Product):
        return manifold._map(lambda factor, part: entries(factor, part, copies), x)
    if isinstance(manifold, Power):
        return entries(manifold.manifold, x, copies * manifold.k)
    return jax.tree.map(lambda _: tree.size(x) // copies, x)


def unless_overflow(
    manifold: Manifold, cause: Tree, new: list[Tree], old: list[Tree], largest: float = math.inf
) -> list[Tree]:
    """The new arrays, but the old ones for a factor that a finite cause has led out of range."""
    if manifold._is_bounded:
        return new
    flags = _overflows(manifold, [cause, *old], new, largest)
    choose = lambda flag, a, b: jnp.where(spread(flag, a), b, a)
    return [jax.tree.map(choose, flags, *pair) for pair in zip(new, old)]


@compiled
def _overflows(manifold: Manifold, causes: list[Tree], results: list[Tree], largest: Any) -> Tree:
    def check(_: Manifold, *parts: Tree) -> Array:
        in_range = [jnp.all(abs(a) < largest) for a in jax.tree.leaves(parts[len(causes) :])]
        return tree.all_finite(parts[: len(causes)]) & ~jnp.array(in_range).all()

    return _by_factor(check, manifold, *causes, *results)


@compiled
def is_near(manifold: Manifold, x: Tree, tolerance: Any) -> Array:
    """A cheap `contains` with a tolerance."""
    flags = _by_factor(lambda factor, x: factor._contains(x, tolerance), manifold, x)
    return jnp.array([flag.all() for flag in jax.tree.leaves(flags)]).all()
