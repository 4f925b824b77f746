"""Matrices with orthonormal columns, and the subspaces they span."""

from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from riemax._core.checks import check_choice, check_count
from riemax._core.pytree import static
from riemax._core.tree import dot, norm, safe_sqrt
from riemax._jax.compilation import compiled
from riemax._linalg import lapack
from riemax._linalg.frames import project_out
from riemax._linalg.inversion import invert
from riemax._linalg.matrix import adjoint, eye_like, mixing_matrix, skew, sym
from riemax._linalg.matrix_functions import expm
from riemax._linalg.narrow_product import adjoint_times, times
from riemax._linalg.newton_schulz import polar_after_step
from riemax._linalg.orthonormal import limit_step, q_factor, q_factor_after_step
from riemax._linalg.svd import polar_factor
from riemax.manifolds._base import Submanifold
from riemax.manifolds._scalars import RealOrComplex
from riemax.manifolds._smooth import cos_sinc, distance

# A lower bound for the real canonical metric, whose curvature is at most 5/4 (Rentmeesters, 2013).
_INJECTIVITY_RADIUS = (4 / 5) ** 0.5 * np.pi


def is_orthonormal(x: Array, tol: float | Array) -> Array:
    gram = adjoint(x) @ x
    return jnp.max(abs(gram - eye_like(gram))) <= tol


class Frames(RealOrComplex, Submanifold):
    """Orthonormal columns: what the Stiefel and Grassmann manifolds and the groups share."""

    _RETRACTIONS: ClassVar[tuple[str, ...]] = ("qr", "polar", "cayley", "exp")
    _is_bounded: ClassVar[bool] = True

    n: int = static()
    retraction: str = static(default="qr", kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("n", self.n)
        check_choice("retraction", self.retraction, self._RETRACTIONS)

    def project(self, x: Array, v: Array) -> Array:
        return project_out(x, v, symmetric=True)

    def retract(self, x: Array, v: Array) -> Array:
        v = limit_step(v)
        if self.retraction == "qr":
            return q_factor_after_step(x + v)
        if self.retraction == "polar":
            return polar_factor(x + v, False, q_factor_after_step)
        if self.retraction == "cayley":
            return q_factor_after_step(_cayley(x, v))
        return self.exp(x, v)

    def hessian_at(self, x: Array, g: Array) -> Callable[[Array, Array], Array]:
        normal = sym(adjoint_times(x, g))
        return lambda u, dg: self.project(x, dg - times(u, normal))

    def nearest(self, a: Array) -> Array:
        return polar_factor(a)

    @compiled
    def _take_step(self, x: Array, v: Array) -> Array:
        by_products = self.retraction in ("qr", "polar") and not self._has_users_code
        return polar_after_step(x, v) if by_products else self.retract(x, v)

    def _outward(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def _contains(self, x: Array, tol: float) -> Array:
        return is_orthonormal(x, tol)


def _split(x: Array, v: Array) -> tuple[Array, Array]:
    """The skew A and the K orthogonal to x in `v = x A + K`."""
    inside = adjoint(x) @ v
    return skew(inside), v - x @ inside


def _cayley(x: Array, v: Array) -> Array:
    """`inv(I - W/2) (I + W/2) x` for `W = x A x' + K x' - x K'`, reduced to a p-by-p system."""
    a, k = _split(x, v)
    # That system's matrix is `I - A/2 + K'K/4`. In the basis q its symmetric part is I, which a
    # long step cannot drown.
    q = q_factor_after_step(x + k / 2)
    overlap = adjoint(q) @ x
    return 2 * q @ lapack.solve(eye_like(a) - skew(overlap @ a @ adjoint(overlap)) / 2, overlap) - x


def _rotate(x: Array, a: Array, k: Array) -> Array:
    """`expm(W) x` for the same W, which maps the columns of x and K into their own span."""
    # With K of norm at most 1, the exponent grows like the step and not like its square.
    scale = jnp.maximum(norm(lax.stop_gradient(k)), 1)
    k = k / scale
    turn = expm(jnp.block([[a, -scale * adjoint(k) @ k], [scale * eye_like(a), jnp.zeros_like(a)]]))
    return jnp.hstack([x, k]) @ turn[:, : len(a)]


class _Tall(Frames):
    p: int = static()

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("p", self.p)
        if self.p > self.n:
            raise ValueError(
                f"p must be at most n, got n={self.n} and p={self.p}; "
                f"for orthonormal rows, use the transpose, on {type(self).__name__}({self.p}, "
                f"{self.n})"
            )

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Array:
        return q_factor(self._normal(key, (self.n, self.p), dtype))


class Stiefel(_Tall):
    """Matrices of shape (n, p) with orthonormal columns. No operation forms an n-by-n matrix.

    The geometry follows Edelman, Arias and Smith, *The geometry of algorithms with orthogonality
    constraints* (1998).

    `log` and `dist` have no closed form, and are found by Newton's method. They are NaN beyond its
    reach, which ends between a quarter and a half turn of the frame.

    Args:
        n: The number of rows.
        p: The number of columns, at most n.
        retraction: `"qr"`, `"polar"`, `"cayley"` or `"exp"`.
        metric: `"euclidean"` for `tr(u'v)`, or `"canonical"` for `tr(u'(I - x x'/2) v)`.
        dtype: `complex`, or a complex type, for complex entries.

    Examples:
        >>> import jax, jax.numpy as jnp, riemax as rx
        >>> x = rx.Stiefel(5, 2).random_point(jax.random.key(0))
        >>> print(jnp.allclose(x.T @ x, jnp.eye(2), atol=1e-6))
        True
    """

    metric: str = static(default="euclidean", kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("metric", self.metric, ("euclidean", "canonical"))

    @property
    def dim(self) -> int:
        return (
            self.p * (2 * self.n - self.p)
            if self._parts == 2
            else self.p * (2 * self.n - self.p - 1) // 2
        )

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        return (
            dot(u, v)
            if self.metric == "euclidean"
            else dot(u, v) - dot(adjoint(x) @ u, adjoint(x) @ v) / 2
        )

    def egrad_to_rgrad(self, x: Array, g: Array) -> Array:
        return self.project(x, g) if self.metric == "euclidean" else g - x @ (adjoint(g) @ x)

    def connection(self, x: Array, u: Array, v: Array, dv: Array) -> Array:
        if self.metric == "canonical":
            dv = dv + (u @ (adjoint(v) @ x) + v @ (adjoint(u) @ x)) / 2
        return self.project(x, dv)

    def hessian_at(self, x: Array, g: Array) -> Callable[[Array, Array], Array]:
        return (
            super().hessian_at(x, g)
            if self.metric == "euclidean"
            else Submanifold.hessian_at(self, x, g)
        )

    def exp(self, x: Array, v: Array) -> Array:
        return q_factor_after_step(self._follow_geodesic(x, v))

    def _follow_geodesic(self, x: Array, v: Array) -> Array:
        a, k = _split(x, v)
        return _rotate(x, 2 * a, k) @ expm(-a) if self.metric == "euclidean" else _rotate(x, a, k)

    def log(self, x: Array, y: Array) -> Array:
        """By shooting. NaN unless that finds a geodesic, and it is provably the shortest."""
        x, y = q_factor(x), q_factor(y)  # No shot would hit a frame that was rounded in float32.

        def end(w: Array) -> Array:
            # The normal part of w stretches the frame, which makes this map locally invertible.
            stretch = sym(adjoint(x) @ w)
            return self._follow_geodesic(x, w) @ (eye_like(stretch) + stretch)

        tangent_part = lambda w: self.project(x, w)
        v = tangent_part(invert(end, y, tangent_part(y - x), tangent_part))
        return v * jnp.where(self._is_shortest(*lax.stop_gradient((x, v))), 1, jnp.nan)

    def _is_shortest(self, x: Array, v: Array) -> Array:
        """A sufficient condition: the Lagrangian of the energy is convex in the curve.

        A geodesic c of the Euclidean metric has `c_tt = -c S`, where S has the eigenvalues of
        `v'v`. By Wirtinger's inequality, convexity then holds up to a spectral norm of pi.

        A canonical geodesic is a Euclidean one times a turn of the frame, each with half of A.
        Their ends are tied to each other but not fixed, and each adds a term `t cot(t)`.
        """
        spectral_norm = lambda a: safe_sqrt(lapack.eigvalsh(a.conj().mT @ a)[..., -1])
        if self.metric == "euclidean":
            return spectral_norm(v) <= jnp.pi
        a, k = _split(x, v)
        speeds = spectral_norm(jnp.stack([k + x @ a / 2, x @ a / 2]))
        cos, sinc = cos_sinc(speeds**2)
        convex = (speeds[0] < jnp.pi) & (jnp.sum(cos / sinc) >= 0)
        return convex if self._parts == 2 else convex | (self.norm(x, v) <= _INJECTIVITY_RADIUS)

    def dist(self, x: Array, y: Array) -> Array:
        v = self.log(x, y)
        return distance(self.inner(x, v, v))


class Grassmann(_Tall):
    """Subspaces of dimension p, each held as an orthonormal basis of shape (n, p).

    A cost must depend on the subspace alone: `cost(x @ q) == cost(x)` for every orthogonal
    (unitary) q.

    Args:
        n: The dimension of the whole space.
        p: The dimension of a subspace, at most n.
        retraction: `"qr"`, `"polar"` or `"exp"`.
        dtype: `complex`, or a complex type, for complex subspaces.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> plane = jnp.eye(5, 2)
        >>> another_basis = plane[:, ::-1]
        >>> print(f"{rx.Grassmann(5, 2).dist(plane, another_basis):.4f}")
        0.0000
    """

    _RETRACTIONS: ClassVar[tuple[str, ...]] = ("qr", "polar", "exp")

    @property
    def dim(self) -> int:
        return self._parts * self.p * (self.n - self.p)

    def project(self, x: Array, v: Array) -> Array:
        return project_out(x, v, symmetric=False)

    def _another_representative(self, x: Array) -> Array:
        return x @ mixing_matrix(self.p, x.dtype)

    def exp(self, x: Array, v: Array) -> Array:
        return q_factor_after_step(_rotate(x, jnp.zeros((self.p, self.p), x.dtype), v))

    def log(self, x: Array, y: Array) -> Array:
        overlap = adjoint(x) @ y
        align = polar_factor(adjoint(overlap))
        return self.project(x, y - x) @ align @ _angle_over_sine(sym(overlap @ align))

    def dist(self, x: Array, y: Array) -> Array:
        v = self.log(x, y)
        return distance(dot(v, v))

    def parallel_transport(self, x: Array, y: Array, v: Array) -> Array:
        align = polar_factor(adjoint(y) @ x)
        end = y @ align
        one_plus_cosine = eye_like(align) + adjoint(x) @ end
        moved = v - (x + end) @ lapack.solve(one_plus_cosine, adjoint(end) @ v)
        return moved @ adjoint(align)


def _angle_over_sine(cosine: Array) -> Array:
    """t / sin(t) from the matrix cos(t) of acute angles, by a series that gains a bit a term."""
    identity = eye_like(cosine)
    limits = jnp.finfo(cosine.dtype)
    k = np.arange(limits.nmant, 0, -1, dtype=limits.dtype)
    term = lambda total, ratio: (identity + ratio * (total - cosine @ total), None)
    return lax.scan(term, identity + 0 * cosine, k / (2 * k + 1))[0]
