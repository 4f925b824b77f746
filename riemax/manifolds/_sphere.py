"""The unit sphere."""

from collections.abc import Callable

import jax
from jax import Array
from jax.typing import DTypeLike

from riemax._core.checks import check_count
from riemax._core.pytree import static
from riemax._core.tree import dot, norm
from riemax.manifolds._base import Submanifold


class Sphere(Submanifold):
    """Unit vectors of length n, with the metric of the ambient space."""

    n: int = static()

    def __post_init__(self) -> None:
        check_count("n", self.n)

    @property
    def dim(self) -> int:
        return self.n - 1

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Array:
        return self.nearest(jax.random.normal(key, (self.n,), dtype or float))

    def project(self, x: Array, v: Array) -> Array:
        return v - dot(x, v) * x

    def retract(self, x: Array, v: Array) -> Array:
        return self.nearest(x + v)

    def hessian_at(self, x: Array, g: Array) -> Callable[[Array, Array], Array]:
        normal = dot(x, g)
        return lambda u, dg: self.project(x, dg - normal * u)

    def nearest(self, a: Array) -> Array:
        return a / norm(a)
