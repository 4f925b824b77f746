"""Manifolds: the interface in `_base`, then one family a file.

`_calls` compiles each operation, checks its arguments and maps it over batches, so that a family is
its formulas alone. `_scalars`, `_smooth` and `_networks` hold what several families share.
"""

from riemax.manifolds._affine import AffineSubspace
from riemax.manifolds._base import Manifold, Submanifold
from riemax.manifolds._derivatives import grad, hvp
from riemax.manifolds._essential import Essential
from riemax.manifolds._euclidean import Euclidean, SkewSymmetric, Symmetric
from riemax.manifolds._fixed_rank import FixedRank
from riemax.manifolds._generalized import GeneralizedGrassmann, GeneralizedStiefel, SubspaceSphere
from riemax.manifolds._groups import Orthogonal, SpecialEuclidean, SpecialOrthogonal, Unitary
from riemax.manifolds._hyperbolic import Hyperboloid, PoincareBall
from riemax.manifolds._level_set import LevelSet
from riemax.manifolds._metric_sphere import MetricSphere
from riemax.manifolds._positive import DoublyStochastic, Positive, Simplex
from riemax.manifolds._product import Power, Product
from riemax.manifolds._psd import Elliptope, FixedRankPSD, Spectrahedron
from riemax.manifolds._scaled import Scaled
from riemax.manifolds._spd import SPD
from riemax.manifolds._sphere import ComplexCircle, Oblique, Projective, Sphere
from riemax.manifolds._stereographic import Stereographic
from riemax.manifolds._stiefel import Grassmann, Stiefel
from riemax.manifolds._symplectic import SymplecticStiefel
from riemax.manifolds._tensors import TensorTrain, Tucker

__all__ = [
    "SPD",
    "AffineSubspace",
    "ComplexCircle",
    "DoublyStochastic",
    "Elliptope",
    "Essential",
    "Euclidean",
    "FixedRank",
    "FixedRankPSD",
    "GeneralizedGrassmann",
    "GeneralizedStiefel",
    "Grassmann",
    "Hyperboloid",
    "LevelSet",
    "Manifold",
    "MetricSphere",
    "Oblique",
    "Orthogonal",
    "PoincareBall",
    "Positive",
    "Power",
    "Product",
    "Projective",
    "Scaled",
    "Simplex",
    "SkewSymmetric",
    "SpecialEuclidean",
    "SpecialOrthogonal",
    "Spectrahedron",
    "Sphere",
    "Stereographic",
    "Stiefel",
    "Submanifold",
    "SubspaceSphere",
    "Symmetric",
    "SymplecticStiefel",
    "TensorTrain",
    "Tucker",
    "Unitary",
    "grad",
    "hvp",
]
