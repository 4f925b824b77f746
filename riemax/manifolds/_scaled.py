"""A manifold, enlarged or shrunk."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from riemax._core.checks import check_type
from riemax._core.tree import Tree
from riemax.manifolds._base import Manifold
from riemax.manifolds._scalars import as_number


class Scaled(Manifold):
    """The points `factor * x` of a manifold, with all distances multiplied by the factor.

    For a submanifold that is the metric of the ambient space. If a point is several arrays, as on
    `FixedRank`, each of them is multiplied.

    Args:
        manifold: The manifold of x.
        factor: A positive number. It is a leaf, which may be traced and trained.

    Examples:
        >>> import riemax as rx
        >>> circle = rx.Scaled(rx.Sphere(2), 10)
        >>> print(circle.nearest([3, 4]))
        [6. 8.]
        >>> print(f"{circle.dist([10, 0], [0, 10]):.3f}")
        15.708
    """

    manifold: Manifold
    factor: Any

    def __post_init__(self) -> None:
        check_type("manifold", self.manifold, Manifold, "a manifold such as rx.Sphere(3)")
        self._set(factor=as_number("factor", self.factor, low=0))

    def _enlarge(self, a: Tree) -> Tree:
        return jax.tree.map(lambda a: a * jnp.asarray(self.factor, a.real.dtype), a)

    def _shrink(self, a: Tree) -> Tree:
        return jax.tree.map(lambda a: a / jnp.asarray(self.factor, a.real.dtype), a)

    def _through(self, operation: str, *arguments: Tree) -> Tree:
        """For an operation that takes and gives lengths: points, vectors and distances."""
        return self._enlarge(getattr(self.manifold, operation)(*map(self._shrink, arguments)))

    @property
    def dim(self) -> int:
        return self.manifold.dim

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Tree:
        return self._enlarge(self.manifold.random_point(key, dtype))

    def inner(self, x: Tree, u: Tree, v: Tree) -> Array:
        return self.manifold.inner(self._shrink(x), u, v)

    def project(self, x: Tree, v: Tree) -> Tree:
        return self.manifold.project(self._shrink(x), v)

    def egrad_to_rgrad(self, x: Tree, g: Tree) -> Tree:
        return self.manifold.egrad_to_rgrad(self._shrink(x), g)

    def hessian_at(self, x: Tree, g: Tree) -> Callable[[Tree, Tree], Tree]:
        return self.manifold.hessian_at(self._shrink(x), self._shrink(g))

    def transport(self, x: Tree, y: Tree, v: Tree) -> Tree:
        return self.manifold.transport(self._shrink(x), self._shrink(y), v)

    def parallel_transport(self, x: Tree, y: Tree, v: Tree) -> Tree:
        return self._through("parallel_transport", x, y, v)

    def retract(self, x: Tree, v: Tree) -> Tree:
        return self._through("retract", x, v)

    def connection(self, x: Tree, u: Tree, v: Tree, dv: Tree) -> Tree:
        return self._through("connection", x, u, v, dv)

    def exp(self, x: Tree, v: Tree) -> Tree:
        return self._through("exp", x, v)

    def log(self, x: Tree, y: Tree) -> Tree:
        return self._through("log", x, y)

    def dist(self, x: Tree, y: Tree) -> Array:
        return self._through("dist", x, y)

    def nearest(self, a: Tree) -> Tree:
        return self._through("nearest", a)

    @property
    def _is_bounded(self) -> bool:  # type: ignore[override]
        return self.manifold._is_bounded

    def _contains(self, x: Tree, tol: float) -> Array:
        return self.manifold._contains(self._shrink(x), tol)

    def _take_step(self, x: Tree, v: Tree) -> Tree:
        return self._through("_take_step", x, v)

    def _restore(self, x: Tree) -> Tree:
        return self._through("_restore", x)

    def _storable(self, x: Tree, error: Tree) -> Tree:
        return self._through("_storable", x, error)

    def _outward(self, x: Tree) -> Tree:
        return self._through("_outward", x)

    def _carry_from(self, other: Any, x: Tree) -> Tree:
        return self._enlarge(self.manifold._carry_from(other.manifold, other._shrink(x)))

    def _sizes(self, x: Tree, v: Tree) -> Tree:
        return self.manifold._sizes(self._shrink(x), v)

    def _blocks(self, x: Tree) -> tuple[Tree, np.ndarray]:
        return self.manifold._blocks(x)

    def _another_representative(self, x: Tree) -> Tree | None:
        return self._through("_another_representative", x)

    def _for_solvers(self) -> Manifold:
        return self._replace(manifold=self.manifold._for_solvers())
