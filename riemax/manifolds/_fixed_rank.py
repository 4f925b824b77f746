"""Matrices of fixed rank, held as factors."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from riemax._core.arrays import as_inexact
from riemax._core.checks import check_count
from riemax._core.pytree import static
from riemax._core.tree import dot
from riemax._linalg import lapack
from riemax._linalg.matrix import adjoint, eye_like, mixing_matrix
from riemax._linalg.orthonormal import limit_step, q_factor, q_factor_after_step
from riemax._linalg.svd import thin_svd
from riemax.manifolds._scalars import RealOrComplex
from riemax.manifolds._stiefel import is_orthonormal

Factors: TypeAlias = tuple[Array, Array, Array]


def _outside(basis: Array, a: Array) -> Array:
    return a - basis @ (adjoint(basis) @ a)


def _overlap(old: Array, new: Array) -> Array:
    """`old' new` for orthonormal columns. In this form, their rounding cannot make S creep."""
    change = adjoint(old) @ (new - old)
    return eye_like(change) + change


def _blocks(x: Factors, v: Factors) -> Factors:
    """The (A, M, B) with which a tangent vector is the matrix `A V' + U M V' + U B'`."""
    return v[0] @ x[1], v[1], v[2] @ adjoint(x[1])


def _gradient(x: Factors, inverse: Array, g: Factors) -> Factors:
    # Two products with inv(S), not one with inv(S S'), which would square the condition number.
    a, b = _outside(x[0], g[0]) @ adjoint(inverse), _outside(x[2], g[2]) @ inverse
    return _from_blocks(inverse, a, g[1], b)


def _from_blocks(inverse: Array, a: Array, middle: Array, b: Array) -> Factors:
    return a @ inverse, middle, b @ adjoint(inverse)


class FixedRank(RealOrComplex):
    """Matrices of shape (m, n) and rank k, with the metric of the ambient matrices.

    No operation forms one.

    A point is a tuple `(U, S, V)` that stands for `U @ S @ V.T` (conjugated, if complex). U and V
    have k orthonormal columns, and S is any invertible k-by-k matrix. Write the cost on the
    factors, such that it depends on their product alone. A tangent vector is `(dU, dS, dV)` with
    `U'dU = 0` and `V'dV = 0`.

    The retraction is the projector-splitting one of Lubich and Oseledets (2014), which has second
    order and needs no SVD. `nearest` takes either three factors or a dense matrix, which it
    truncates.

    Args:
        m: The number of rows.
        n: The number of columns.
        k: The rank, at most m and n.
        dtype: `complex`, or a complex type, for complex entries.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> u, s, v = rx.FixedRank(3, 3, 1).nearest(jnp.diag(jnp.array([1.0, 5.0, 2.0])))
        >>> print(jnp.diag(u @ s @ v.T).round(4))
        [0. 5. 0.]
    """

    m: int = static()
    n: int = static()
    k: int = static()

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("m", "n", "k"):
            check_count(name, getattr(self, name))
        if self.k > min(self.m, self.n):
            raise ValueError(
                f"k must be at most m and n, got m={self.m}, n={self.n} and k={self.k}"
            )

    @property
    def dim(self) -> int:
        return self._parts * self.k * (self.m + self.n - self.k)

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Factors:
        u, spread, v = jnp.split(
            self._normal(key, (self.m + 1 + self.n, self.k), dtype), [self.m, self.m + 1]
        )
        return q_factor(u), jnp.diag(1 + abs(spread[0])).astype(u.dtype), q_factor(v)

    def inner(self, x: Factors, u: Factors, v: Factors) -> Array:
        return dot(_blocks(x, self.project(x, u)), _blocks(x, self.project(x, v)))

    def project(self, x: Factors, v: Factors) -> Factors:
        # What moves U and V within their spans goes to S, so the velocity of the product stays the
        # same.
        left, s, right = x
        turn_left, turn_right = adjoint(left) @ v[0], adjoint(right) @ v[2]
        return (
            v[0] - left @ turn_left,
            v[1] + turn_left @ s + s @ adjoint(turn_right),
            v[2] - right @ turn_right,
        )

    def retract(self, x: Factors, v: Factors) -> Factors:
        # With Z = x + v as a matrix, the new U spans Z V and the new V spans Z'U. Each spanning set
        # is first multiplied by the k-by-k matrix that brings it close to the old factor, so that
        # the factors move smoothly.
        left, s, right = x
        a, middle, b = _blocks(x, v)
        middle = s + middle
        new_left = q_factor_after_step(left + limit_step(a @ lapack.inv(middle)))
        overlap = _overlap(left, new_left)
        core = adjoint(middle) @ overlap + adjoint(a) @ new_left
        b = b @ overlap
        new_right = q_factor_after_step(right + limit_step(b @ lapack.inv(core)))
        return (
            new_left,
            adjoint(core) @ _overlap(right, new_right) + adjoint(b) @ new_right,
            new_right,
        )

    def transport(self, x: Factors, y: Factors, v: Factors) -> Factors:
        (left, _, right), (new_left, new_s, new_right) = x, y
        a, middle, b = _blocks(x, v)
        a = a + left @ middle
        columns = a @ (adjoint(right) @ new_right) + left @ (adjoint(b) @ new_right)
        rows = right @ (adjoint(a) @ new_left) + b @ (adjoint(left) @ new_left)
        middle = adjoint(new_left) @ columns
        inverse = lapack.inv(new_s)
        return _from_blocks(
            inverse, columns - new_left @ middle, middle, rows - new_right @ adjoint(middle)
        )

    def egrad_to_rgrad(self, x: Factors, g: Factors) -> Factors:
        return _gradient(x, lapack.inv(x[1]), g)

    def connection(self, x: Factors, u: Factors, v: Factors, dv: Factors) -> Factors:
        left, s, right = x
        _, (da, middle, db) = jax.jvp(_blocks, (x, v), (u, dv))
        middle = middle + adjoint(left) @ da + adjoint(db) @ right
        a, b = _outside(left, da + u[0] @ v[1]), _outside(right, db + u[2] @ adjoint(v[1]))
        return _from_blocks(lapack.inv(s), a, middle, b)

    def hessian_at(self, x: Factors, g: Factors) -> Callable[[Factors, Factors], Factors]:
        left, s, right = x
        inverse = lapack.inv(s)
        a, b = _outside(left, g[0]) @ adjoint(inverse), _outside(right, g[2]) @ inverse
        # Both vanish unless the cost's formula relies on U and V being orthonormal, as `sum(S**2)`
        # does.
        left_excess = g[1] @ adjoint(s) - adjoint(left) @ g[0]
        right_excess = adjoint(g[1]) @ s - adjoint(right) @ g[2]

        def hessian(u: Factors, dg: Factors) -> Factors:
            change = (
                dg[0] + u[0] @ left_excess - a @ adjoint(u[1]),
                dg[1] - adjoint(u[0]) @ a - adjoint(b) @ u[2],
                dg[2] + u[2] @ right_excess - b @ u[1],
            )
            return _gradient(x, inverse, change)

        return hessian

    def _scaled(self, x: Factors, factor: Array) -> Factors:
        return x[0], factor * x[1], x[2]

    def _another_representative(self, x: Factors) -> Factors:
        left, right = (mixing_matrix(self.k, x[1].dtype, seed) for seed in range(2))
        return x[0] @ left, adjoint(left) @ x[1] @ right, x[2] @ right

    def _as_ambient(self, a: Any) -> Any:
        has_factors = isinstance(a, list) and len(a) == 3 and self._is_left_factor(a[0])
        if isinstance(a, tuple) or has_factors:
            return super()._as_ambient(a)
        a = as_inexact("a", a)
        if a.shape[-2:] != (self.m, self.n):
            raise ValueError(
                f"a must be a tuple (U, S, V) or have shape {(self.m, self.n)}, got shape {a.shape}"
            )
        truncate = jnp.vectorize(self._truncate, signature="(m,n)->(m,k),(k,k),(n,k)")
        return super()._as_ambient(truncate(a))

    def _is_left_factor(self, a: Any) -> bool:
        return as_inexact("a", a).shape[-2:] == (self.m, self.k)

    def _truncate(self, a: Array) -> Factors:
        left, values, right = thin_svd(a)
        # A matrix of lower rank has no nearest point: give it singular values at rounding level.
        floor = jnp.finfo(a.dtype).eps * jnp.where(values[0] > 0, values[0], 1)
        s = jnp.diag(jnp.maximum(values[: self.k], floor)).astype(a.dtype)
        return left[:, : self.k], s, adjoint(right[: self.k])

    def nearest(self, a: Any) -> Factors:
        left, right = q_factor(a[0]), q_factor(a[2])
        return left, (adjoint(left) @ a[0]) @ a[1] @ (adjoint(a[2]) @ right), right

    def _contains(self, x: Factors, tol: float) -> Array:
        invertible = jnp.isfinite(lapack.inv(x[1])).all()
        return is_orthonormal(x[0], tol) & is_orthonormal(x[2], tol) & invertible
