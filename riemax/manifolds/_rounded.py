"""Points that rounding has moved off the manifold: made in float32, or typed to a few digits."""

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.tree import Tree
from riemax._jax.compilation import compiled
from riemax.manifolds._base import Manifold

# Four digits are off by up to 5e-4 of an entry, and mending one entry may involve a few others.
_MOST_CORRECTION = 2e-3


@compiled
def undo_rounding(manifold: Manifold, x: Tree) -> Tree:
    """x, put on the manifold if it is just off it. A point, or an array far from one, stays."""

    def is_slight(old: Array, new: Array) -> Array:
        return jnp.all(abs(new - old) <= _MOST_CORRECTION * tree.largest(old))

    restored = tree.cast_like(manifold._restore(x), x)
    slight = jnp.array(jax.tree.leaves(jax.tree.map(is_slight, x, restored))).all()
    return tree.where(slight & ~manifold.contains(x), restored, x)
