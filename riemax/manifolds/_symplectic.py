"""Matrices whose columns are a symplectic basis of their span."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from riemax._core.checks import check_count
from riemax._core.pytree import static
from riemax._core.tree import eps, norm
from riemax._linalg import lapack
from riemax._linalg.matrix import eye_like, skew
from riemax._linalg.matrix_functions import solve_lyapunov
from riemax._linalg.orthonormal import q_factor
from riemax.manifolds._base import Submanifold
from riemax.manifolds._scalars import real_dtype


def _times_j(a: Array) -> Array:
    """`J a`, for `J = [[0, I], [-I, 0]]`."""
    upper, lower = jnp.split(a, 2)
    return jnp.concatenate([lower, -upper])


def _inverse_times(x: Array, a: Array) -> Array:
    """`J' x' J a`. On the manifold, `J' x' J` is a left inverse of x."""
    return -_times_j(x.T @ _times_j(a))


def _multipliers(x: Array, v: Array) -> Array:
    """The skew matrix W for which `J x W` is the normal part of v."""
    return skew(solve_lyapunov(x.T @ x, -2 * skew(x.T @ _times_j(v))))


class SymplecticStiefel(Submanifold):
    """Real matrices x of shape (n, p) with `x'Jx = J`, where `J = [[0, I], [-I, 0]]`.

    The metric is that of the ambient space (Gao, Son, Absil and Stykel, 2021), and the retraction
    is the Cayley transform. No operation forms an n-by-n matrix.

    Args:
        n: The number of rows, which is even.
        p: The number of columns, even and at most n. With p = n this is the symplectic group.

    Examples:
        >>> import jax, jax.numpy as jnp, riemax as rx
        >>> x = rx.SymplecticStiefel(2, 2).random_point(jax.random.key(0))
        >>> print(f"{jnp.linalg.det(x):.4f}")  # In the plane, to be symplectic is to keep areas.
        1.0000
    """

    n: int = static()
    p: int = static()

    def __post_init__(self) -> None:
        check_count("n", self.n, 2)
        check_count("p", self.p, 2)
        if self.n % 2 or self.p % 2 or self.p > self.n:
            raise ValueError(
                "n and p are the shape of a point, so both must be even and p at most n, "
                f"got n={self.n} and p={self.p}"
            )

    @property
    def dim(self) -> int:
        return self.n * self.p - self.p * (self.p - 1) // 2

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Array:
        # A complex frame is a point with orthonormal columns. A short step makes it a general one.
        draws = jax.random.normal(key, (self.n, self.p // 2 + self.p), real_dtype(dtype))
        frame = q_factor(lax.complex(*jnp.split(draws[:, self.p :], 2)))
        x = jnp.block([[frame.real, -frame.imag], [frame.imag, frame.real]])
        v = self.project(x, draws[:, : self.p])
        return self.retract(x, v / (2 * norm(v)))

    def project(self, x: Array, v: Array) -> Array:
        return v - _times_j(x) @ _multipliers(x, v)

    def retract(self, x: Array, v: Array) -> Array:
        """In the p-by-p form of Bendokat and Zimmermann (2021)."""
        inside = _inverse_times(x, v)
        outside = v - x @ inside
        system = eye_like(inside) - inside / 2 + _inverse_times(outside, outside) / 4
        return self.nearest((2 * x + outside) @ lapack.inv(system) - x)

    def hessian_at(self, x: Array, g: Array) -> Callable[[Array, Array], Array]:
        multipliers = _multipliers(x, g)
        _, project = jax.linearize(lambda v: self.project(x, v), x)  # Factorises once.
        return lambda u, dg: project(dg - _times_j(u) @ multipliers)

    def nearest(self, a: Array) -> Array:
        """By the symplectic Gram-Schmidt process. NaN if that makes a pair's first column 0."""
        half = self.p // 2

        def finish_pair(a: Array, i: Array) -> tuple[Array, None]:
            first, second = a[:, i], a[:, half + i]
            # If they span no area, the second gains a column that does, off the finished pairs.
            finished = jnp.where(jnp.arange(self.p) % half < i, a, 0)
            partner = finished @ _inverse_times(finished, _times_j(first)) - _times_j(first)
            flat = abs(first @ _times_j(second)) <= eps(a) * norm(first) * norm(second)
            second = jnp.where(flat, second + partner, second)

            area = first @ _times_j(second)
            root = jnp.sqrt(jnp.where(area == 0, jnp.nan, abs(area)))
            pair = jnp.stack([first / root, second * root / area], axis=1)
            later = jnp.arange(self.p) % half > i
            a = a - pair @ jnp.where(later, _inverse_times(pair, a), 0)
            return a.at[:, i].set(pair[:, 0]).at[:, half + i].set(pair[:, 1]), None

        return lax.scan(finish_pair, a, jnp.arange(half))[0]

    def _contains(self, x: Array, tol: float) -> Array:
        lengths = jnp.linalg.norm(x, axis=0)
        defect = x.T @ _times_j(x) - _times_j(jnp.eye(self.p, dtype=x.dtype))
        return jnp.all(abs(defect) <= jnp.minimum(tol * jnp.outer(lengths, lengths), 1 / 2))
