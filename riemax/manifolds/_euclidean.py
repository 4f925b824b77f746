"""Vector spaces: all arrays of a shape, symmetric matrices and skew-symmetric matrices."""

import math
from collections.abc import Callable
from typing import Any

from jax import Array
from jax.typing import DTypeLike

from riemax._core.checks import check_count
from riemax._core.pytree import static
from riemax._core.tree import dot, norm
from riemax._linalg.matrix import skew, sym
from riemax.manifolds._base import Submanifold, equal_blocks
from riemax.manifolds._scalars import RealOrComplex
from riemax.manifolds._smooth import distance


class Flat(RealOrComplex, Submanifold):
    """An affine subspace, whose geodesics are straight lines."""

    def retract(self, x: Array, v: Array) -> Array:
        return self.nearest(x + v)

    def hessian_at(self, x: Array, g: Array) -> Callable[[Array, Array], Array]:
        return lambda u, dg: self.project(x, dg)

    def exp(self, x: Array, v: Array) -> Array:
        return self.retract(x, v)

    def log(self, x: Array, y: Array) -> Array:
        return y - x

    def dist(self, x: Array, y: Array) -> Array:
        return distance(dot(y - x, y - x))

    def parallel_transport(self, x: Array, y: Array, v: Array) -> Array:
        return v


class _VectorSpace(Flat):
    """A linear subspace, onto which `nearest` projects."""

    def project(self, x: Array, v: Array) -> Array:
        return self.nearest(v)

    def _sizes(self, x: Array, v: Array) -> Array:
        return abs(v)

    def _contains(self, x: Array, tol: float) -> Array:
        return norm(self.nearest(x) - x) <= tol * norm(x)


class Euclidean(_VectorSpace):
    """All arrays of one shape, with no constraint.

    Args:
        *shape: The shape of a point: `Euclidean(3, 4)` holds 3-by-4 matrices, `Euclidean()`
            scalars.
        dtype: `complex`, or a complex type, for complex entries.

    Examples:
        >>> import riemax as rx
        >>> rx.Euclidean(3, 4).dim
        12
    """

    shape: tuple[int, ...] = static()

    def __init__(self, *shape: int, dtype: DTypeLike | None = None) -> None:
        for size in shape:
            check_count("each size in shape", size)
        self._set(shape=tuple(map(int, shape)), dtype=dtype)
        self.__post_init__()

    def _positional(self) -> list[object]:
        return list(self.shape)

    @property
    def dim(self) -> int:
        return self._parts * math.prod(self.shape)

    def _blocks(self, x: Array) -> tuple[Any, Any]:
        return equal_blocks(x, self.shape, self.dim)

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Array:
        return self._normal(key, self.shape, dtype)

    def nearest(self, a: Array) -> Array:
        return a


class _Square(_VectorSpace):
    n: int = static()

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("n", self.n)

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Array:
        return self.nearest(self._normal(key, (self.n, self.n), dtype))


class Symmetric(_Square):
    """Symmetric n-by-n matrices.

    Args:
        n: The number of rows and of columns.
        dtype: `complex`, or a complex type, for Hermitian matrices.

    Examples:
        >>> import riemax as rx
        >>> print(rx.Symmetric(2).nearest([[1, 4], [0, 3]]))
        [[1. 2.]
         [2. 3.]]
    """

    @property
    def dim(self) -> int:
        return self._parts * math.comb(self.n, 2) + self.n

    def nearest(self, a: Array) -> Array:
        return sym(a)


class SkewSymmetric(_Square):
    """Skew-symmetric n-by-n matrices.

    Args:
        n: The number of rows and of columns.
        dtype: `complex`, or a complex type, for skew-Hermitian matrices.

    Examples:
        >>> import riemax as rx
        >>> print(rx.SkewSymmetric(2).nearest([[1, 4], [0, 3]]))
        [[ 0.  2.]
         [-2.  0.]]
    """

    @property
    def dim(self) -> int:
        return self._parts * math.comb(self.n, 2) + (self._parts - 1) * self.n

    def nearest(self, a: Array) -> Array:
        return skew(a)
