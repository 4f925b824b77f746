"""Hyperbolic space, in two models."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from riemax._core.checks import check_choice, check_count
from riemax._core.pytree import omissible, static
from riemax._core.tree import dot, eps, norm
from riemax.manifolds._base import Manifold
from riemax.manifolds._calls.operations import operation
from riemax.manifolds._scalars import as_number, real_dtype
from riemax.manifolds._smooth import asinhc, cosh, distance, tanhc
from riemax.manifolds._stereographic import Stereographic, geodesic_weights

_UNIT = -1.0  # The default curvature, which is known by its identity.


class _Hyperbolic(Manifold):
    """A manifold with a negative curvature, which is a leaf only if it was given.

    So a model that holds one with the default curvature has no parameter for it.
    """

    n: int = static()
    curvature: Any = omissible(_UNIT, kw_only=True)

    def _check_curvature(self) -> None:
        self._set(curvature=as_number("curvature", self.curvature, high=0))
        self._omit_if_default("curvature")

    def _k(self, like: Array) -> Array:
        return jnp.asarray(self.curvature, like.dtype)


class PoincareBall(_Hyperbolic, Stereographic):
    """Hyperbolic space of curvature K < 0, as vectors of length n and norm below `1 / sqrt(-K)`.

    The metric is `4 u'v / (1 + K x'x)**2`. The ball has all the operations of `Stereographic`,
    such as Möbius addition.

    The retraction is the exponential map. For K = -1, rounding limits the ball to a radius of about
    14 in float32 and 34 in float64, and longer steps end there.

    Args:
        n: The length of a point.
        curvature: K. If it is given, it is a leaf, which may be traced and trained.

    Examples:
        >>> import riemax as rx
        >>> print(f"{rx.PoincareBall(2).dist([0, 0], [0.99, 0]):.3f}")
        5.293
    """

    _is_bounded: ClassVar[bool] = True

    def __init__(self, n: int, curvature: ArrayLike = _UNIT) -> None:
        self._set(n=n, curvature=curvature)
        self.__post_init__()

    def __post_init__(self) -> None:
        check_count("n", self.n)
        self._check_curvature()

    def _arc_over_sine(self, square: Array, cosine: Array) -> Array:
        return asinhc(-square)  # Spares the work for a sphere.

    def _contains(self, x: Array, tol: float) -> Array:
        return super()._contains(x, tol) & (self._k(x) < 0)


# The functions below are for the hyperboloid of curvature -1.


def _lift(space: Array) -> Array:
    return jnp.append(jnp.sqrt(1 + dot(space, space))[None], space)


def _lift_multiple(factor: Array, space: Array, longest: Any) -> Array:
    """The point above `factor * space`, with that vector cut to the length `longest`."""
    length = norm(space)
    beyond = length > longest / factor
    return _lift(space * jnp.where(beyond, longest / jnp.where(beyond, length, 1), factor))


def _lift_tangent(x: Array, space: Array) -> Array:
    return jnp.append(dot(x[1:] / x[0], space)[None], space)


def _to_origin(x: Array, v: Array) -> Array:
    """v transported to (1, 0, ..., 0), where the metric is Euclidean, less its leading zero."""
    return v[1:] - x[1:] * (v[0] / (1 + x[0]))


def _from_origin(x: Array, w: Array) -> Array:
    time = dot(x[1:], w)
    return jnp.append(time[None], w + x[1:] * (time / (1 + x[0])))


def _half_chord(x: Array, y: Array) -> Array:
    """`sinh(d / 2)^2`.

    The usual `(x0 y0 - x'y - 1) / 2` cancels unless the points lie on opposite sides.
    """
    s, d = x[1:], y[1:] - x[1:]
    overlap, product = dot(s, y[1:]), x[0] * y[0]
    radial = dot(s / x[0], d) / x[0]
    across = d - radial * s
    scale = 2 * (1 + product + jnp.maximum(overlap, -1))
    near = (dot(d, d) - radial**2) / scale + dot(s, s) / scale * dot(across, across)
    return jnp.where(overlap > -1, near, (product - overlap - 1) / 2)


def _inner(x: Array, u: Array, v: Array) -> Array:
    return dot(_to_origin(x, u), _to_origin(x, v))


def _follow_geodesic(x: Array, v: Array, longest: Any) -> Array:
    square = _inner(x, v, v)
    growth = cosh(jnp.minimum(square, math.log(jnp.finfo(x.dtype).max) ** 2))
    return _lift_multiple(growth, (x + tanhc(square) * v)[1:], longest)


def _farthest_to_step(x: Array) -> Array:
    return jnp.maximum(1 / (2 * eps(x)), lax.stop_gradient(x[0]))


class Hyperboloid(_Hyperbolic):
    """Hyperbolic space of curvature K < 0, as vectors with `x[0] = sqrt(sum(x[1:]**2) - 1 / K)`.

    The metric is Minkowski's.

    Far from the origin Minkowski products cancel, so no formula here takes one. For that reason
    `project` removes the part along x plus the origin, not along x, and `inner` equals the
    Minkowski product on tangent vectors only.

    For K = -1, rounding moves a point at distance d from the origin by about `exp(d) / 2` ulps of
    1. So `retract` stops at a distance of about 16 in float32 and 36 in float64, and so does every
    solver and optimizer. `exp` stops before it would overflow, at about 43 and 353.

    Args:
        n: The length of a point, one more than the dimension.
        curvature: K. If it is given, it is a leaf, which may be traced and trained.
        retraction: `"asinh"` for `sqrt(1 - K norm(v)**2) x + v`, or `"exp"`.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> print(f"{rx.Hyperboloid(2).dist([1, 0], [jnp.cosh(2), jnp.sinh(2)]):.4f}")
        2.0000
    """

    retraction: str = static(default="asinh", kw_only=True)

    def __init__(self, n: int, curvature: ArrayLike = _UNIT, *, retraction: str = "asinh") -> None:
        self._set(n=n, curvature=curvature, retraction=retraction)
        self.__post_init__()

    def __post_init__(self) -> None:
        check_count("n", self.n, 2)
        check_choice("retraction", self.retraction, ("asinh", "exp"))
        self._check_curvature()

    def _scale(self, like: Array) -> Array:
        """The factor that takes this hyperboloid to that of curvature -1."""
        return jnp.sqrt(-self._k(like))

    @property
    def dim(self) -> int:
        return self.n - 1

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Array:
        space = jax.random.normal(key, (self.dim,), real_dtype(dtype)) / self.dim**0.5
        return _lift(self._scale(space) * space) / self._scale(space)

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        return _inner(self._scale(x) * x, u, v)

    def project(self, x: Array, v: Array) -> Array:
        x = self._scale(x) * x
        return _from_origin(x, _to_origin(x, v))

    def retract(self, x: Array, v: Array) -> Array:
        scale = self._scale(x)
        x, v = scale * x, scale * v
        if self.retraction == "exp":
            return _follow_geodesic(x, v, _farthest_to_step(x)) / scale
        growth = jnp.sqrt(1 + _inner(x, v, v))
        return _lift_multiple(growth, (x + v / growth)[1:], _farthest_to_step(x)) / scale

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        """Parallel transport along the geodesic."""
        x, y = self._scale(x) * x, self._scale(x) * y
        h = _half_chord(x, y)
        along = _inner(x, _lift_tangent(x, (y - x - 2 * h * x)[1:]), v)
        return _lift_tangent(y, (v + along / (2 + 2 * h) * (x + y))[1:])

    def parallel_transport(self, x: Array, y: Array, v: Array) -> Array:
        return self.transport(x, y, v)

    def egrad_to_rgrad(self, x: Array, g: Array) -> Array:
        x = self._scale(x) * x
        return _from_origin(x, g[1:] + x[1:] * (g[0] + dot(x[1:], g[1:]) / (1 + x[0])))

    def connection(self, x: Array, u: Array, v: Array, dv: Array) -> Array:
        return self.project(x, dv - self._scale(x) ** 2 * self.inner(x, u, v) * x)

    def hessian_at(self, x: Array, g: Array) -> Callable[[Array, Array], Array]:
        normal = self._scale(x) ** 2 * dot(x, g)
        return lambda u, dg: self.egrad_to_rgrad(x, dg) + normal * u

    def exp(self, x: Array, v: Array) -> Array:
        scale, longest = self._scale(x), math.sqrt(jnp.finfo(x.dtype).max) / 8
        return _follow_geodesic(scale * x, scale * v, longest) / scale

    def log(self, x: Array, y: Array) -> Array:
        scale = self._scale(x)
        h = _half_chord(scale * x, scale * y)
        return _lift_tangent(x, (y - x - 2 * h * x)[1:] * (asinhc(h) / jnp.sqrt(1 + h)))

    def dist(self, x: Array, y: Array) -> Array:
        scale = self._scale(x)
        h = _half_chord(scale * x, scale * y)  # Unlike cosh(d), it is accurate for small d.
        return distance(4 * h * (asinhc(h) / scale) ** 2)

    @operation(gives_point=True, t=0)
    def geodesic(self, x: Array, y: Array, t: ArrayLike) -> Array:
        h = _half_chord(self._scale(x) * x, self._scale(x) * y)
        return self.nearest(geodesic_weights(4 * h * asinhc(h) ** 2, t) @ jnp.stack([x, y]))

    def nearest(self, a: Array) -> Array:
        """a, with its first entry computed from the others."""
        return a.at[0].set(_lift(self._scale(a) * a[1:])[0] / self._scale(a))

    def _ball(self) -> Stereographic:
        return Stereographic(self.dim, self.curvature)

    @operation(gives_point=_ball)
    def to_ball(self, x: Array) -> Array:
        """The same point on `PoincareBall(n - 1, curvature)`. The map keeps distances."""
        return self._ball().nearest(x[1:] / (1 + self._scale(x) * x[0]))

    @operation(gives_point=True, y=1)
    def from_ball(self, y: Array) -> Array:
        """The inverse of `to_ball`."""
        if len(y) != self.dim:
            raise ValueError(f"y must have length {self.dim}, got {len(y)}")
        y = y * 1.0
        scale = self._scale(y)
        room = 1 - dot(scale * y, scale * y)
        return _lift(2 * scale * y / jnp.where(room > 0, room, jnp.nan)) / scale

    def _carry_from(self, other: Any, x: Array) -> Array:
        old, new = other._scale(x), self._scale(x)
        # The velocity with which a geodesic from the origin reaches x.
        velocity = x.at[0].set(0) * asinhc(old**2 * dot(x[1:], x[1:]))
        origin = jnp.zeros_like(x).at[0].set(1)
        return _follow_geodesic(origin, new * velocity, _farthest_to_step(origin)) / new

    def _contains(self, x: Array, tol: float) -> Array:
        return abs(self.nearest(x)[0] - x[0]) <= tol * x[0]
