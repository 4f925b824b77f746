"""Space of constant curvature, of either sign, in its stereographic chart."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from riemax._core.checks import check_count
from riemax._core.pytree import static
from riemax._core.tree import divide, eps, largest, safe_sqrt
from riemax.manifolds._base import Manifold
from riemax.manifolds._calls.operations import operation
from riemax.manifolds._scalars import as_number, real_dtype
from riemax.manifolds._smooth import asinc, distance, sinhc, tanc

# In ulps: the least room between a point and the rim that the rounding of a norm cannot close.
_RIM = 8
_SATURATION = 20  # From here on, tanh is 1 in every precision.


def geodesic_weights(square: Array, t: ArrayLike) -> Array:
    """The point at the share t of a hyperbolic geodesic is this mix of its ends on the hyperboloid.

    `square` is the squared length, at curvature -1. Going by `exp` would lose `exp(length)` ulps.
    """
    shares = jnp.stack([1 - jnp.asarray(t), t]).astype(square.dtype)
    return shares * sinhc(shares**2 * square) / sinhc(square)


def _dot(u: Array, v: Array) -> Array:
    """As a sum, which XLA fuses with its neighbours in a batch. A product it does not."""
    return jnp.sum(u * v, axis=-1)


class Stereographic(Manifold):
    """Space of constant curvature K, as vectors of length n in the metric `4 u'v / (1 + K x'x)**2`.

    For K < 0 this is the Poincaré ball. For K > 0 it is the sphere without one pole, and for K = 0
    flat space, with distances doubled. Every operation is smooth in K, also through 0, so the sign
    of the curvature can be learned (Bachmann, Bécigneul and Ganea, 2020).

    The retraction is the exponential map. The Möbius operations are those of Ganea, Bécigneul and
    Hofmann, *Hyperbolic neural networks* (2018).

    Args:
        n: The length of a point.
        curvature: K. It is a leaf, which may be traced and trained.

    Examples:
        >>> import riemax as rx
        >>> for curvature in (-1, 0, 1):
        ...     print(f"{rx.Stereographic(2, curvature).dist([0, 0], [0.5, 0]):.3f}")
        1.099
        1.000
        0.927
    """

    n: int = static()
    curvature: Any

    def __post_init__(self) -> None:
        check_count("n", self.n)
        self._set(curvature=as_number("curvature", self.curvature))

    def _k(self, like: Array) -> Array:
        return jnp.asarray(self.curvature, like.dtype)

    def _room(self, x: Array) -> Array:
        """2 over the factor by which the metric stretches lengths at x."""
        return 1 + self._k(x) * _dot(x, x)

    def _toward(self, x: Array, y: Array) -> Array:
        """The numerator of the Möbius sum of -x and y. It points along the geodesic to y."""
        return self._room(x) * (y - x) + self._k(x) * _dot(y - x, y - x) * x

    def _denominator(self, x: Array, y: Array, gap: Array) -> Array:
        """The denominator of that sum, `1 + 2 K x'y + K^2 x'x y'y`. `gap` is `|y - x|^2`."""
        k, rx, ry = self._k(x), self._room(x), self._room(y)
        in_ball = rx * ry - k * gap
        # On a sphere those terms cancel, so its value comes from the chord to the antipode of y.
        across, height = x / rx + y / ry, 1 / rx + 1 / ry - 1
        on_sphere = rx * ry * (k * _dot(across, across) + height**2)
        value = lax.stop_gradient(jnp.where(k < 0, in_ball, on_sphere))
        return value + (in_ball - lax.stop_gradient(in_ball))

    def _half_arc(self, x: Array, y: Array) -> tuple[Array, Array, Array]:
        """With t half the angle from x to y: `sin(t)^2 / K`, `t / sin(t)` and `cos(t)`."""
        gap, rooms = _dot(y - x, y - x), self._room(x) * self._room(y)
        square, cosine = gap / rooms, safe_sqrt(self._denominator(x, y, gap) / rooms)
        return square, self._arc_over_sine(self._k(x) * square, cosine), cosine

    def _arc_over_sine(self, square: Array, cosine: Array) -> Array:
        return asinc(square, cosine)

    def _from_origin(self, v: Array) -> Array:
        return self.nearest(v * tanc(self._k(v) * _dot(v, v)))

    def _add(self, x: Array, y: Array) -> Array:
        """The Möbius sum, arranged so that nothing cancels when y leads back from the rim."""
        total = x + y
        step = self._room(x) * (total - self._room(y) * x)
        return self.nearest(x + step / self._denominator(-x, y, _dot(total, total)))

    @property
    def dim(self) -> int:
        return self.n

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Array:
        s = jax.random.normal(key, (self.n,), real_dtype(dtype)) / self.n**0.5
        return s / (1 + jnp.sqrt(1 + abs(self._k(s)) * _dot(s, s)))

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        return 4 * _dot(u, v) / self._room(x) ** 2

    def project(self, x: Array, v: Array) -> Array:
        return v

    def retract(self, x: Array, v: Array) -> Array:
        return self.exp(x, v)

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        """Parallel transport along the geodesic."""
        # A scaling, and Ungar's gyration, expanded in x and y - x.
        k, d, room = self._k(x), y - x, self._room(x)
        xv, dv, gap = _dot(x, v), _dot(d, v), _dot(d, d)
        along_x = room * dv + k * gap * xv
        along_d = k * _dot(x, x) * dv - (2 * k * _dot(x, d) + room) * xv
        turn = divide(along_x * x + along_d * d, self._denominator(x, y, gap))
        # Towards the antipode those terms cancel. Two reflections make the same rotation.
        far = k * _dot(x, y) < -1 / 2
        reflect = lambda n, v: v - 2 * divide(_dot(n, v), jnp.where(far, _dot(n, n), 1)) * n
        reflected = reflect(x + k * _dot(x, x) * y, reflect(x, v))
        return self._room(y) / room * jnp.where(far & (k > 0), reflected, v - 2 * k * turn)

    def parallel_transport(self, x: Array, y: Array, v: Array) -> Array:
        return self.transport(x, y, v)

    def egrad_to_rgrad(self, x: Array, g: Array) -> Array:
        return g * (self._room(x) ** 2 / 4)

    def connection(self, x: Array, u: Array, v: Array, dv: Array) -> Array:
        bend = _dot(x, u) * v + _dot(x, v) * u - _dot(u, v) * x
        return dv - 2 * self._k(x) * bend / self._room(x)

    def exp(self, x: Array, v: Array) -> Array:
        return self._add(x, self._from_origin(v / self._room(x)))

    def log(self, x: Array, y: Array) -> Array:
        square, ratio, cosine = self._half_arc(x, y)
        toward, length = self._toward(x, y), self._room(x) * safe_sqrt(square) * ratio
        # Past a quarter of a sphere the cosine fades, and at the antipode any direction will do.
        far = self._k(x) * square > 1 / 2
        direction = jnp.where(far & jnp.any(toward != 0), toward, 1)
        by_length = direction * (length / jnp.sqrt(_dot(direction, direction)))
        by_cosine = toward * (ratio / (self._room(y) * jnp.where(far, 1, cosine)))
        return jnp.where(far, by_length, by_cosine)

    def dist(self, x: Array, y: Array) -> Array:
        square, ratio, _ = self._half_arc(x, y)
        return distance(4 * square * ratio**2)

    @operation(gives_point=True, t=0)
    def geodesic(self, x: Array, y: Array, t: ArrayLike) -> Array:
        square, ratio, _ = self._half_arc(x, y)
        k, ends = self._k(x), jnp.stack([x, y])
        weights = geodesic_weights(-4 * jnp.minimum(k, 0) * square * ratio**2, t)
        masses = 2 * weights / self._room(ends)
        in_ball = masses @ ends / jnp.where(k < 0, 1 + jnp.sum(masses - weights), 1)
        return jnp.where(k < 0, self.nearest(in_ball), super().geodesic(x, y, t))

    def nearest(self, a: Array) -> Array:
        """a, shrunk if need be to lie just inside the ball."""
        limit, square = (1 - _RIM * eps(a)) ** 2, _dot(a, a)
        reach = jnp.maximum(-self._k(a) * square, limit)
        return a * jnp.sqrt(limit / jnp.where(square < jnp.inf, reach, jnp.nan))

    @operation(gives_point=True)
    def exp0(self, v: Array) -> Array:
        """`exp` at the origin. It takes features of any size into the ball."""
        reach = lax.stop_gradient(largest(v) * safe_sqrt(-self._k(v)))
        return self._from_origin(v / jnp.maximum(reach / _SATURATION, 1))

    @operation()
    def log0(self, x: Array) -> Array:
        """`log` at the origin: the inverse of `exp0`."""
        scale = lax.rsqrt(self._room(x))
        return x * (scale * self._arc_over_sine(self._k(x) * _dot(x, x) * scale**2, scale))

    @operation(gives_point=True)
    def mobius_add(self, x: Array, y: Array) -> Array:
        """y, moved by the translation that takes the origin to x. The inverse of x is -x."""
        return self._add(x, y)

    @operation(gives_point=True, factor=0)
    def mobius_scale(self, factor: ArrayLike, x: Array) -> Array:
        """The point in x's direction whose distance from the origin is `factor` times that of x."""
        return self.exp0(jnp.asarray(factor, x.dtype) * self.log0(x))

    @operation(gives_point=True, matrix=2)
    def mobius_matvec(self, matrix: Array, x: Array) -> Array:
        """`exp0(matrix @ log0(x))`. With m rows, it is a point of the space of dimension m."""
        if matrix.shape[1] != self.n:
            raise ValueError(f"matrix must have {self.n} columns, got shape {matrix.shape}")
        return self._replace(n=len(matrix)).exp0(matrix.astype(x.dtype) @ self.log0(x))

    @operation()
    def signed_dist_to_hyperplane(self, x: Array, point: Array, normal: Array) -> Array:
        """The distance from x to the geodesics through `point` that are orthogonal to `normal`.

        It is positive on the side to which the normal points, and 0 if the normal is 0.
        """
        across = divide(_dot(self._toward(point, x), normal), safe_sqrt(_dot(normal, normal)))
        sine = 2 * across / (self._room(point) * self._room(x))
        square = self._k(x) * sine**2
        return sine * self._arc_over_sine(square, safe_sqrt(1 - square))

    @operation(gives_point=True, points=2, weights=1)
    def midpoint(self, points: Array, weights: Array | None = None) -> Array:
        """Einstein's midpoint of the rows of `points`, with weights of at least 0, or equal ones.

        It is the centre of mass on the hyperboloid or the sphere, scaled back onto it. Unlike the
        Fréchet mean it has a closed form, and for two equal weights they agree. If all weights
        are 0, as for a masked row of attention, it is the origin.
        """
        if points.shape[1] != self.n:
            raise ValueError(f"points must have rows of length {self.n}, got shape {points.shape}")
        points = points * 1.0
        weights = jnp.ones(len(points)) if weights is None else weights
        if len(weights) != len(points):
            raise ValueError(f"weights must have length {len(points)}, got {len(weights)}")

        masked = weights.sum() == 0
        points, weights = jnp.where(masked, 0, points), jnp.where(masked, 1, weights)
        shares = (weights / weights.sum()).astype(points.dtype)

        k, masses = self._k(points), 2 * shares / self._room(points)
        moment, mass = masses @ points, masses.sum()
        height, offsets = mass - 1, points - moment / mass
        # The norm of the centre of mass, and its chart, each in the form whose terms are positive.
        in_ball = 1 - k * mass * (masses @ _dot(offsets, offsets))
        across = k * _dot(moment, moment)
        radius = jnp.sqrt(jnp.where(k < 0, in_ball, height**2 + across))
        summed = radius + jnp.where(height < 0, -height, height)
        return self.nearest(moment / jnp.where(height < 0, across / summed, summed))

    def _carry_from(self, other: Any, x: Array) -> Array:
        return self.exp0(other.log0(x))

    def _restore(self, x: Array) -> Array:
        return x

    def _storable(self, x: Array, error: Array) -> Array:
        reach = safe_sqrt(-self._k(x) * _dot(abs(x) + error, abs(x) + error))
        return x / jnp.maximum(reach, 1)

    def _contains(self, x: Array, tol: float) -> Array:
        return self._room(x) > 0
