"""Manifolds: the interface, then one family a file."""

from riemax.manifolds._base import Manifold, Submanifold
from riemax.manifolds._derivatives import grad, hvp
from riemax.manifolds._euclidean import Euclidean, SkewSymmetric, Symmetric
from riemax.manifolds._product import Power, Product
from riemax.manifolds._spd import SPD
from riemax.manifolds._sphere import ComplexCircle, Oblique, Projective, Sphere
from riemax.manifolds._stiefel import Grassmann, Stiefel

__all__ = [
    "SPD",
    "ComplexCircle",
    "Euclidean",
    "Grassmann",
    "Manifold",
    "Oblique",
    "Power",
    "Product",
    "Projective",
    "SkewSymmetric",
    "Sphere",
    "Stiefel",
    "Submanifold",
    "Symmetric",
    "grad",
    "hvp",
]
