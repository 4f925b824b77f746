"""Manifolds: the interface, then one family a file."""

from riemax.manifolds._base import Manifold, Submanifold
from riemax.manifolds._derivatives import grad, hvp
from riemax.manifolds._sphere import Sphere

__all__ = ["Manifold", "Sphere", "Submanifold", "grad", "hvp"]
