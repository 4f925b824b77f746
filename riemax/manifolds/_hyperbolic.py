"""Hyperbolic space of curvature -1, in two models."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from riemax._core.checks import check_choice, check_count
from riemax._core.pytree import static
from riemax._core.tree import dot, eps, norm
from riemax.manifolds._base import Manifold
from riemax.manifolds._scalars import real_dtype
from riemax.manifolds._smooth import asinhc, cosh_sinhc, distance, tanhc

# In ulps: the least room between a point and the rim that the rounding of a norm cannot close.
_RIM = 8


def _chord_to_distance(h: Array) -> Array:
    """d from `h = sinh(d / 2)^2`, which unlike cosh(d) keeps its relative accuracy for small d."""
    return distance(4 * h * asinhc(h) ** 2)


def _room(x: Array) -> Array:
    return 1 - dot(x, x)


class PoincareBall(Manifold):
    """Hyperbolic space as vectors of length n and norm below 1.

    The metric is `4 u'v / (1 - x'x)**2`.

    The retraction is the exponential map. Rounding limits the ball to a radius of about 14 in
    float32 and 34 in float64, and longer steps end there.

    Args:
        n: The length of a point.

    Examples:
        >>> import riemax as rx
        >>> print(f"{rx.PoincareBall(2).dist([0, 0], [0.99, 0]):.3f}")
        5.293
    """

    n: int = static()

    def __post_init__(self) -> None:
        check_count("n", self.n)

    @property
    def dim(self) -> int:
        return self.n

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Array:
        s = jax.random.normal(key, (self.n,), real_dtype(dtype)) / self.n**0.5
        return s / (1 + jnp.sqrt(1 + dot(s, s)))

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        return 4 * dot(u, v) / _room(x) ** 2

    def project(self, x: Array, v: Array) -> Array:
        return v

    def retract(self, x: Array, v: Array) -> Array:
        return self.exp(x, v)

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        """Parallel transport along the geodesic: a scaling, and the turn of its direction."""
        # The turn is Ungar's gyration, expanded in x and y - x.
        d, room = y - x, _room(x)
        xv, dv, xd, dd = dot(x, v), dot(d, v), dot(x, d), dot(d, d)
        turn = (room * dv - dd * xv) * x + ((2 * xd - room) * xv - dot(x, x) * dv) * d
        return _room(y) / room * (v + 2 * turn / (dd + room * _room(y)))

    def egrad_to_rgrad(self, x: Array, g: Array) -> Array:
        return g * (_room(x) ** 2 / 4)

    def connection(self, x: Array, u: Array, v: Array, dv: Array) -> Array:
        return dv + 2 * (dot(x, u) * v + dot(x, v) * u - dot(u, v) * x) / _room(x)

    def exp(self, x: Array, v: Array) -> Array:
        w = v / _room(x)
        w = self.nearest(w * tanhc(dot(w, w)))
        # The Moebius sum of x and w, arranged so that nothing cancels when w leads back from the
        # rim.
        total = x + w
        return self.nearest(
            x + _room(x) * (total - _room(w) * x) / (dot(total, total) + _room(x) * _room(w))
        )

    def log(self, x: Array, y: Array) -> Array:
        gap, rooms = dot(y - x, y - x), _room(x) * _room(y)
        h = gap / rooms
        return (_room(x) * (y - x) - gap * x) * (asinhc(h) / (_room(y) * jnp.sqrt(1 + h)))

    def dist(self, x: Array, y: Array) -> Array:
        return _chord_to_distance(dot(y - x, y - x) / (_room(x) * _room(y)))

    def nearest(self, a: Array) -> Array:
        """a, shrunk if need be to lie just inside the ball."""
        limit = (1 - _RIM * eps(a)) ** 2
        square = dot(a, a)
        return a * jnp.sqrt(
            limit / jnp.where(square < jnp.inf, jnp.maximum(square, limit), jnp.nan)
        )

    def _restore(self, x: Array) -> Array:
        return x

    def _contains(self, x: Array, tol: float) -> Array:
        return _room(x) > 0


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


class Hyperboloid(Manifold):
    """Hyperbolic space as vectors of length n with `x[0] = sqrt(1 + sum(x[1:]**2))`.

    The metric is Minkowski's.

    Far from the origin Minkowski products cancel, so no formula here takes one. For that reason
    `project` removes the part along `x + (1, 0, ..., 0)`, not along x, and `inner` equals the
    Minkowski product on tangent vectors only.

    Rounding moves a point at distance d from the origin by about `exp(d) / 2` ulps of 1. So
    `retract` stops at a distance of about 16 in float32 and 36 in float64, and so does every solver
    and optimizer. `exp` stops before it would overflow, at about 43 and 353.

    Args:
        n: The length of a point, one more than the dimension.
        retraction: `"asinh"` for `sqrt(1 + norm(v)**2) x + v`, or `"exp"`.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> print(f"{rx.Hyperboloid(2).dist([1, 0], [jnp.cosh(2), jnp.sinh(2)]):.4f}")
        2.0000
    """

    n: int = static()
    retraction: str = static(default="asinh", kw_only=True)

    def __post_init__(self) -> None:
        check_count("n", self.n, 2)
        check_choice("retraction", self.retraction, ("asinh", "exp"))

    @property
    def dim(self) -> int:
        return self.n - 1

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Array:
        return _lift(jax.random.normal(key, (self.dim,), real_dtype(dtype)) / self.dim**0.5)

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        return dot(_to_origin(x, u), _to_origin(x, v))

    def project(self, x: Array, v: Array) -> Array:
        return _from_origin(x, _to_origin(x, v))

    def retract(self, x: Array, v: Array) -> Array:
        longest = jnp.maximum(1 / (2 * eps(x)), lax.stop_gradient(x[0]))
        if self.retraction == "exp":
            return self._follow_geodesic(x, v, longest)
        cosh = jnp.sqrt(1 + self.inner(x, v, v))
        return _lift_multiple(cosh, (x + v / cosh)[1:], longest)

    def _follow_geodesic(self, x: Array, v: Array, longest: Any) -> Array:
        square = self.inner(x, v, v)
        cosh, _ = cosh_sinhc(jnp.minimum(square, math.log(jnp.finfo(x.dtype).max) ** 2))
        return _lift_multiple(cosh, (x + tanhc(square) * v)[1:], longest)

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        """Parallel transport along the geodesic."""
        h = _half_chord(x, y)
        along = self.inner(x, _lift_tangent(x, (y - x - 2 * h * x)[1:]), v)
        return _lift_tangent(y, (v + along / (2 + 2 * h) * (x + y))[1:])

    def egrad_to_rgrad(self, x: Array, g: Array) -> Array:
        return _from_origin(x, g[1:] + x[1:] * (g[0] + dot(x[1:], g[1:]) / (1 + x[0])))

    def connection(self, x: Array, u: Array, v: Array, dv: Array) -> Array:
        return self.project(x, dv - self.inner(x, u, v) * x)

    def hessian_at(self, x: Array, g: Array) -> Callable[[Array, Array], Array]:
        normal = dot(x, g)
        return lambda u, dg: self.egrad_to_rgrad(x, dg) + normal * u

    def exp(self, x: Array, v: Array) -> Array:
        return self._follow_geodesic(x, v, math.sqrt(jnp.finfo(x.dtype).max) / 8)

    def log(self, x: Array, y: Array) -> Array:
        h = _half_chord(x, y)
        return _lift_tangent(x, (y - x - 2 * h * x)[1:] * (asinhc(h) / jnp.sqrt(1 + h)))

    def dist(self, x: Array, y: Array) -> Array:
        return _chord_to_distance(_half_chord(x, y))

    def nearest(self, a: Array) -> Array:
        """a, with its first entry computed from the others."""
        return _lift(a[1:])

    def _contains(self, x: Array, tol: float) -> Array:
        return abs(_lift(x[1:])[0] - x[0]) <= tol * x[0]
