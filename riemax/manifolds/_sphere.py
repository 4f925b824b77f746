"""The unit sphere, products of spheres, and projective space."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from riemax._core.checks import check_choice, check_count
from riemax._core.pytree import static
from riemax._core.tree import dot, eps, safe_sqrt
from riemax.manifolds._base import Submanifold, equal_blocks
from riemax.manifolds._scalars import RealOrComplex
from riemax.manifolds._smooth import atan2c, cos_sinc, distance


class Spheres(RealOrComplex, Submanifold):
    """Arrays whose slices along `_axes` are unit vectors."""

    _is_bounded: ClassVar[bool] = True

    retraction: str = static(default="normalize", kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("retraction", self.retraction, ("normalize", "exp"))

    @property
    @abc.abstractmethod
    def _shape(self) -> tuple[int, ...]: ...

    @property
    def _axes(self) -> tuple[int, ...]:
        return (0,)

    def _dot(self, u: Array, v: Array) -> Array:
        """One real inner product for each sphere."""
        if len(self._axes) == u.ndim:
            return dot(u, v)
        return jnp.sum((u.conj() * v).real, self._axes, keepdims=True)

    def _normalize(self, a: Array) -> Array:
        square = self._dot(a, a)
        return a / jnp.where(square < jnp.inf, jnp.sqrt(square), jnp.nan)

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Array:
        return self._normalize(self._normal(key, self._shape, dtype))

    def project(self, x: Array, v: Array) -> Array:
        return v - self._dot(x, v) * x

    def retract(self, x: Array, v: Array) -> Array:
        return self.exp(x, v) if self.retraction == "exp" else self._normalize(x + v)

    def hessian_at(self, x: Array, g: Array) -> Callable[[Array, Array], Array]:
        normal = self._dot(x, g)
        return lambda u, dg: self.project(x, dg - normal * u)

    def exp(self, x: Array, v: Array) -> Array:
        cos, sinc = cos_sinc(self._dot(v, v))
        return self._normalize(cos * x + sinc * v)

    def log(self, x: Array, y: Array) -> Array:
        cos = self._dot(x, y)
        # Subtracting the nearer of x and -x first keeps a small difference exact.
        toward = self.project(x, y - jnp.sign(cos) * x)
        opposite = (cos < 0) & (self._dot(toward, toward) < eps(x) ** 2)
        toward = jnp.where(opposite, eps(x) * self._some_tangent(x), toward)
        return toward * atan2c(self._dot(toward, toward), cos)

    def _some_tangent(self, x: Array) -> Array:
        if self._parts == 2:
            return 1j * x
        # Of the coordinate axes, the one furthest from x.
        return self.project(
            x, (lax.broadcasted_iota(int, x.shape, 0) == jnp.argmin(abs(x), 0)).astype(x.dtype)
        )

    def dist(self, x: Array, y: Array) -> Array:
        chord = self._dot(y - x, y - x)
        return distance(jnp.sum(4 * chord * atan2c(chord, safe_sqrt(self._dot(y + x, y + x))) ** 2))

    def parallel_transport(self, x: Array, y: Array, v: Array) -> Array:
        # The part of v along the geodesic turns with it, and the rest stays.
        velocity = self.log(x, y)
        cos, sinc = cos_sinc(self._dot(velocity, velocity) / 4)  # Of half the angle.
        return v - self._dot(velocity, v) * sinc * (cos * x + sinc * velocity / 2)

    def nearest(self, a: Array) -> Array:
        largest = lax.stop_gradient(jnp.max(abs(a), self._axes, keepdims=True))
        # Every point is nearest to zero.
        return self._normalize(jnp.where(largest == 0, 1, a / jnp.where(largest == 0, 1, largest)))

    def _blocks(self, x: Array) -> tuple[Any, Any]:
        spheres = tuple(1 if axis in self._axes else size for axis, size in enumerate(self._shape))
        return equal_blocks(x, spheres, self.dim)

    def _contains(self, x: Array, tol: float) -> Array:
        return jnp.all(abs(self._dot(x, x) - 1) <= tol)


class _Vectors(Spheres):
    n: int = static()

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("n", self.n)

    @property
    def _shape(self) -> tuple[int, ...]:
        return (self.n,)


class Sphere(_Vectors):
    """Unit vectors of length n, with the metric of the ambient space.

    Args:
        n: The length of a point.
        retraction: `"normalize"` or `"exp"`.
        dtype: `complex`, or a complex type, for complex entries.

    Examples:
        >>> import riemax as rx
        >>> sphere = rx.Sphere(2)
        >>> print(sphere.nearest([3, 4]))
        [0.6 0.8]
        >>> print(f"{sphere.dist([1, 0], [0, 1]):.4f}")
        1.5708
    """

    @property
    def dim(self) -> int:
        return self._parts * self.n - 1


class Oblique(Spheres):
    """Matrices of shape (n, p) with unit columns: a product of p spheres.

    Args:
        n: The length of a column.
        p: The number of columns.
        retraction: `"normalize"` or `"exp"`.
        dtype: `complex`, or a complex type, for complex entries.

    Examples:
        >>> import riemax as rx
        >>> print(rx.Oblique(2, 2).nearest([[3, 0], [4, 5]]))
        [[0.6 0. ]
         [0.8 1. ]]
    """

    n: int = static()
    p: int = static()

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("n", self.n)
        check_count("p", self.p)

    @property
    def dim(self) -> int:
        return (self._parts * self.n - 1) * self.p

    @property
    def _shape(self) -> tuple[int, ...]:
        return (self.n, self.p)

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        return jnp.sum(self._dot(u, v))  # Flattening would gather columns that lie on many devices.


class ComplexCircle(_Vectors):
    """Complex vectors of length n whose entries all have modulus 1: a product of n circles.

    Args:
        n: The length of a point.
        retraction: `"normalize"` or `"exp"`.
        dtype: A complex type, which sets the precision of random points.

    Examples:
        >>> import riemax as rx
        >>> print(rx.ComplexCircle(2).nearest([3 + 4j, 2]))
        [0.6+0.8j 1. +0.j ]
    """

    dtype: Any = static(default=complex, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._parts != 2:
            raise TypeError(f"dtype must be complex, got {self.dtype}")

    @property
    def dim(self) -> int:
        return self.n

    @property
    def _axes(self) -> tuple[int, ...]:
        return ()


class Projective(_Vectors):
    """Lines through the origin, each held as a unit vector of length n.

    A cost must not depend on the vector's sign, nor on its phase if it is complex.

    Args:
        n: The length of a point.
        retraction: `"normalize"` or `"exp"`.
        dtype: `complex`, or a complex type, for complex lines.

    Examples:
        >>> import riemax as rx
        >>> print(f"{rx.Projective(2).dist([0.6, 0.8], [-0.6, -0.8]):.4f}")
        0.0000
    """

    @property
    def dim(self) -> int:
        return self._parts * (self.n - 1)

    def project(self, x: Array, v: Array) -> Array:
        return v - jnp.vdot(x, v) * x

    def _another_representative(self, x: Array) -> Array:
        return 1j * x if jnp.iscomplexobj(x) else -x

    def log(self, x: Array, y: Array) -> Array:
        return super().log(x, y * _phase(x, y))

    def dist(self, x: Array, y: Array) -> Array:
        return super().dist(x, y * _phase(x, y))

    def parallel_transport(self, x: Array, y: Array, v: Array) -> Array:
        phase = _phase(x, y)
        end = y * phase
        return (v - jnp.vdot(end, v) / (1 + dot(x, end)) * (x + end)) / phase


def _phase(x: Array, y: Array) -> Array:
    """The factor of modulus 1 that brings y nearest to x."""
    overlap = jnp.vdot(y, x)
    overlap = jnp.where(overlap == 0, 1, overlap)
    return overlap / abs(overlap)
