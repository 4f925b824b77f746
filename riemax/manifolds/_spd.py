"""Positive definite matrices, with three metrics."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from riemax._core.checks import check_choice, check_count
from riemax._core.pytree import static
from riemax._core.tree import dot, eps, norm, safe_sqrt
from riemax._jax.compilation import compiled
from riemax._linalg import lapack
from riemax._linalg.matrix import adjoint, cholesky, eye_like, invert_lower, skew, solve_lower, sym
from riemax._linalg.matrix_functions import (
    expm,
    expm_derivative,
    from_spectrum,
    logm,
    solve_lyapunov,
)
from riemax._linalg.pencil import gram_spectrum, squared_log_ratio
from riemax._linalg.svd import polar_factor
from riemax.manifolds._scalars import RealOrComplex
from riemax.manifolds._smooth import distance


def _is_definite(x: Array) -> Array:
    return jnp.isfinite(cholesky(lax.stop_gradient(x))).all()


def _mean_log_eigenvalue(x: Array) -> Array:
    return 2 * jnp.mean(jnp.log(jnp.diagonal(cholesky(x)).real))


def _congruence(a: Array, x: Array) -> Array:
    return a @ x @ adjoint(a)


class _Affine:
    """`tr(inv(x) u inv(x) v)`."""

    squared_dist = staticmethod(squared_log_ratio)

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        whiten = invert_lower(cholesky(x))
        return dot(_congruence(whiten, u), _congruence(whiten, v))

    def gradient(self, x: Array, g: Array) -> Array:
        return x @ g @ x

    def connection(self, x: Array, u: Array, v: Array, dv: Array) -> Array:
        whiten = invert_lower(cholesky(x))
        return dv - adjoint(whiten @ u) @ (whiten @ v)

    def exp(self, x: Array, v: Array) -> Array:
        root = cholesky(x)
        half = root @ expm(_congruence(invert_lower(root), v) / 2)
        return half @ adjoint(half)

    def log(self, x: Array, y: Array) -> Array:
        root = cholesky(x)
        ratio = solve_lower(root, cholesky(y))
        return _congruence(
            root, logm(ratio @ adjoint(ratio), gram_spectrum(lax.stop_gradient(ratio)))
        )

    def parallel_transport(self, x: Array, y: Array, v: Array) -> Array:
        """The congruence by the square root of `y inv(x)`, which a polar factor gives."""
        whiten, end = invert_lower(cholesky(x)), cholesky(y)
        return _congruence(end @ adjoint(polar_factor(whiten @ end)), _congruence(whiten, v))


class _LogEuclidean:
    """The metric that makes `logm` an isometry onto the symmetric matrices."""

    def _flatten(self, x: Array, v: Array) -> Array:
        return jax.jvp(logm, (x,), (v,))[1]

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        _, flatten = jax.linearize(logm, x)
        return dot(flatten(u), flatten(v))

    def gradient(self, x: Array, g: Array) -> Array:
        _, lift = jax.linearize(expm, logm(x))
        return lift(lift(g))

    def connection(self, x: Array, u: Array, v: Array, dv: Array) -> Array:
        return expm_derivative(logm(x), jax.jvp(self._flatten, (x, v), (u, dv))[1])

    def exp(self, x: Array, v: Array) -> Array:
        log, step = jax.jvp(logm, (x,), (v,))
        return expm(log + step)

    def log(self, x: Array, y: Array) -> Array:
        log = logm(x)
        return expm_derivative(log, logm(y) - log)

    def squared_dist(self, x: Array, y: Array) -> Array:
        difference = logm(y) - logm(x)
        return dot(difference, difference)

    def parallel_transport(self, x: Array, y: Array, v: Array) -> Array:
        return expm_derivative(logm(y), self._flatten(x, v))


class _BuresWasserstein:
    """`tr(L v) / 2`, where `L x + x L = u`."""

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        return dot(solve_lyapunov(x, u), v) / 2

    def gradient(self, x: Array, g: Array) -> Array:
        return 4 * sym(g) @ x

    def connection(self, x: Array, u: Array, v: Array, dv: Array) -> Array:
        return dv - 2 * solve_lyapunov(x, u) @ x @ solve_lyapunov(x, v)

    def exp(self, x: Array, v: Array) -> Array:
        stretch = eye_like(x) + solve_lyapunov(x, v)
        # The geodesic ends where it meets the cone's boundary.
        return _congruence(stretch, x) * jnp.where(_is_definite(stretch), 1, jnp.nan)

    def _move(self, x: Array, y: Array) -> tuple[Array, Array]:
        """A factor of x, and the shortest way from it to a factor of y."""
        start, end = cholesky(x), cholesky(y)
        return start, end @ polar_factor(adjoint(end) @ start) - start

    def log(self, x: Array, y: Array) -> Array:
        start, move = self._move(x, y)
        return 2 * move @ adjoint(start)

    def squared_dist(self, x: Array, y: Array) -> Array:
        _, move = self._move(x, y)
        return dot(move, move)

    def parallel_transport(self, x: Array, y: Array, v: Array) -> Array:
        raise NotImplementedError(
            "SPD has no formula for `parallel_transport` in the Bures-Wasserstein metric"
        )


# `SPD` takes the symmetric part of each matrix that these return.
_METRICS: dict[str, Any] = {
    "affine_invariant": _Affine(),
    "log_euclidean": _LogEuclidean(),
    "bures_wasserstein": _BuresWasserstein(),
}


class SPD(RealOrComplex):
    """Symmetric positive definite n-by-n matrices.

    There are four retractions:

    - `"quadratic"` is `x + v + v inv(x) v / 2`, which is positive definite for every step.
    - `"exp"` follows the metric's geodesic.
    - `"exp_solve"` is `x expm(inv(x) v)`, the affine-invariant geodesic without a square root.
    - `"linear"` is `x + v`, or NaN if that is not positive definite.

    Args:
        n: The number of rows and of columns.
        retraction: One of the above.
        metric: `"affine_invariant"`, `"log_euclidean"` or `"bures_wasserstein"`.
        unit_determinant: Whether to keep only matrices of determinant 1. Needs the affine-invariant
            metric.
        dtype: `complex`, or a complex type, for Hermitian matrices.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> print(f"{rx.SPD(2).dist(jnp.eye(2), jnp.diag(jnp.array([jnp.e**3, 1]))):.4f}")
        3.0000
    """

    n: int = static()
    retraction: str = static(default="quadratic", kw_only=True)
    metric: str = static(default="affine_invariant", kw_only=True)
    unit_determinant: bool = static(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("n", self.n)
        check_choice("retraction", self.retraction, ("quadratic", "exp", "exp_solve", "linear"))
        check_choice("metric", self.metric, _METRICS)
        if self.unit_determinant and self.metric != "affine_invariant":
            raise ValueError(
                f"with unit_determinant, metric must be 'affine_invariant', got {self.metric!r}"
            )

    def _normalize(self, a: Array) -> Array:
        """The symmetric part of a, scaled to determinant 1 if that is asked for."""
        return sym(a) * jnp.exp(-_mean_log_eigenvalue(a)) if self.unit_determinant else sym(a)

    @property
    def dim(self) -> int:
        return self._parts * math.comb(self.n, 2) + self.n - self.unit_determinant

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Array:
        a = self._normal(key, (self.n, self.n), dtype)
        return self._normalize((eye_like(a) + a @ adjoint(a) / self.n) / 2)

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        return _METRICS[self.metric].inner(x, u, v)

    def project(self, x: Array, v: Array) -> Array:
        if not self.unit_determinant:
            return sym(v)
        whiten = invert_lower(cholesky(x))
        return sym(v) - dot(whiten, whiten @ v) / self.n * x

    def retract(self, x: Array, v: Array) -> Array:
        if self.retraction == "quadratic":
            whitened = solve_lower(cholesky(x), v)
            return self._normalize(x + v + adjoint(whitened) @ whitened / 2)
        if self.retraction == "exp_solve":
            return self._normalize(x @ expm(lapack.solve(x, v)))
        if self.retraction == "linear":
            return self._normalize(x + v) * jnp.where(_is_definite(x + v), 1, jnp.nan)
        return self.exp(x, v)

    def egrad_to_rgrad(self, x: Array, g: Array) -> Array:
        return self.project(x, _METRICS[self.metric].gradient(x, g))

    def connection(self, x: Array, u: Array, v: Array, dv: Array) -> Array:
        return self.project(x, _METRICS[self.metric].connection(x, u, v, dv))

    def hessian_at(self, x: Array, g: Array) -> Callable[[Array, Array], Array]:
        if self.metric != "affine_invariant":
            return super().hessian_at(x, g)
        g = sym(g)
        return lambda u, dg: self.project(x, (x @ dg + u @ g) @ x)

    def exp(self, x: Array, v: Array) -> Array:
        return self._normalize(_METRICS[self.metric].exp(x, v))

    def log(self, x: Array, y: Array) -> Array:
        return sym(_METRICS[self.metric].log(x, y))

    def dist(self, x: Array, y: Array) -> Array:
        return distance(_METRICS[self.metric].squared_dist(x, y))

    def parallel_transport(self, x: Array, y: Array, v: Array) -> Array:
        return sym(_METRICS[self.metric].parallel_transport(x, y, v))

    def nearest(self, a: Array) -> Array:
        """The symmetric part of a, with its eigenvalues raised to just above rounding level."""
        values, vectors = lapack.eigh(lax.stop_gradient(a))
        largest = jnp.max(abs(values))
        floor = 10 * self.n * eps(a) * jnp.where(largest > 0, largest, 1)
        return self._normalize(a + _raise_spectrum(a, values, vectors, floor))

    @compiled
    def _take_step(self, x: Array, v: Array) -> Array:
        """No eigenvalue of `inv(x) v` exceeds 1 in size. Beyond -1, the quadratic turns back."""
        whitened = _congruence(invert_lower(cholesky(x)), v)
        return self.retract(x, v / jnp.maximum(safe_sqrt(norm(whitened @ whitened)), 1))

    @compiled
    def _storable(self, x: Array, error: Array) -> Array:
        """By Gershgorin's discs, with the diagonal of x scaled to 1."""
        roots = jnp.sqrt(jnp.diagonal(x).real)
        margin = jnp.diag(2 * roots * (error.real @ (1 / roots)))
        return jnp.where(_is_definite(x - margin), x, self._normalize(x + margin))

    def _contains(self, x: Array, tol: float) -> Array:
        inside = (jnp.max(abs(skew(x))) <= tol * jnp.max(abs(x))) & _is_definite(x)
        if not self.unit_determinant:
            return inside
        # Rounding moves the determinant in proportion to the condition number.
        whiten = invert_lower(cholesky(x))
        return inside & (
            abs(_mean_log_eigenvalue(x))
            <= tol * dot(abs(adjoint(whiten) @ whiten), abs(x)) / self.n
        )


def _raise_spectrum(a: Array, values: Array, vectors: Array, floor: Array) -> Array:
    """What lifts a's eigenvalues to the floor, with its first derivative."""
    lift = jnp.maximum(floor - values, 0)
    low = lift > 0
    across = low[:, None] != low
    slopes = jnp.where(
        across, (lift[:, None] - lift) / jnp.where(across, values[:, None] - values, 1), -1 * low
    )
    change = _congruence(adjoint(vectors), sym(a - lax.stop_gradient(a)))
    return from_spectrum(lift, vectors) + _congruence(vectors, slopes * change)
