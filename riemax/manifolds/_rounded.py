"""Points that rounding has moved off the manifold: made in float32, or typed to a few digits."""

from riemax._core.tree import Tree
from riemax.manifolds._base import Manifold
from riemax.manifolds._calls.half import restored_if_near

# Four digits are off by up to 5e-4 of an entry, and mending one entry may involve a few others.
_MOST_CORRECTION = 2e-3


def undo_rounding(manifold: Manifold, x: Tree) -> Tree:
    """x, put on the manifold if it is just off it. A point, or an array far from one, stays."""
    return restored_if_near(manifold, x, _MOST_CORRECTION)
