"""The solutions of linear equations."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from riemax._core.arrays import as_inexact
from riemax._core.checks import is_traced
from riemax._core.pytree import static
from riemax._core.tree import divide, eps, norm
from riemax._jax.compilation import compiled, with_promotion
from riemax._linalg import lapack
from riemax._linalg.matrix import adjoint
from riemax._linalg.orthonormal import q_factor
from riemax.manifolds._base import membership_tolerance
from riemax.manifolds._calls.half import widen
from riemax.manifolds._euclidean import Flat
from riemax.manifolds._scalars import entry_type

_ULPS_OF_A_ROW = 10  # The error of an equation that was computed from others.


class AffineSubspace(Flat):
    """The arrays x with `A @ x = b`, in the metric of the ambient space.

    Args:
        A: A dense matrix with one row for each equation. If it has more than two axes, the later
            ones are the shape of x, and equation i is `sum(A[i] * x) = b[i]`. Equations may repeat
            each other, unless A is traced.
        b: A vector with one entry for each equation. It may be traced.
        dtype: `complex`, or a complex type, for complex entries. By default, that of A and b.

    Examples:
        >>> import riemax as rx
        >>> print(rx.AffineSubspace([[1, 1]], [4]).nearest([2, 0]).round(4))
        [3. 1.]
    """

    _normals: Array  # type: ignore[misc]  # Orthonormal columns that span the rows of A.
    _levels: Array  # type: ignore[misc]  # The components of every point along them.
    _shape: tuple[int, ...] = static()

    @with_promotion
    def __init__(self, A: ArrayLike, b: ArrayLike, *, dtype: DTypeLike | None = None) -> None:
        with jax.ensure_compile_time_eval():  # Known equations are examined inside `jit` too.
            a, b = widen((as_inexact("A", A), as_inexact("b", b)))
            if a.ndim < 2 or not a.size or b.shape != a.shape[:1]:
                raise ValueError(
                    f"A and b must have shapes (m, n) and (m,), got {a.shape} and {b.shape}"
                )
            rows = a.reshape(len(a), -1).astype(jnp.result_type(a, b))
        self._set(dtype=entry_type(dtype, "A or b", rows), _shape=a.shape[1:])
        self.__post_init__()

        kept = np.arange(len(rows)) if is_traced(rows) else _independent_rows(np.asarray(rows))
        if len(kept) > rows.shape[1]:
            raise ValueError(f"a traced A must have independent rows, got shape {a.shape}")
        normals, levels, solvable = _orthonormal_equations(rows, b, kept)
        if not is_traced(solvable) and not solvable:
            raise ValueError("A @ x = b must have a solution; b is not finite, or not in A's range")
        self._set(_normals=normals, _levels=levels)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._normals.shape[-1]} equations, shape={self._shape})"

    def _least_point(self, like: Array) -> Array:
        return (self._normals @ self._levels).astype(like.dtype).reshape(like.shape)

    @property
    def dim(self) -> int:
        return self._parts * (math.prod(self._shape) - self._normals.shape[-1])

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Array:
        return self.nearest(self._normal(key, self._shape, dtype))

    def project(self, x: Array, v: Array) -> Array:
        normals = self._normals.astype(v.dtype)
        return v - (normals @ (adjoint(normals) @ v.ravel())).reshape(v.shape)

    def nearest(self, a: Array) -> Array:
        # The first projection may cancel nearly all of a. If the second does too, nothing is left.
        once = self.project(a, a)
        twice = self.project(a, once)
        rounding = jnp.where(norm(twice) < norm(once) / 2, jax.lax.stop_gradient(twice), 0)
        return self._least_point(a) + (twice - rounding)

    def _contains(self, x: Array, tol: float) -> Array:
        return norm(self._least_point(x) + self.project(x, x) - x) <= tol * norm(x)


def _independent_rows(a: np.ndarray) -> np.ndarray:
    """The indices of rows that span them all, by a QR factorisation with pivoting."""
    import scipy.linalg

    if not np.isfinite(a).all() or not a.any():
        raise ValueError("A must be finite and not all 0")
    wide = a.astype(np.promote_types(a.dtype, np.float64))
    largest = abs(wide).max(axis=1, keepdims=True)
    wide /= np.where(largest > 0, largest, 1)
    wide /= np.maximum(np.linalg.norm(wide, axis=1, keepdims=True), 1)
    r, order = scipy.linalg.qr(wide.T, mode="r", pivoting=True)
    # The rows' rounding, which does not grow with their length, and the factorisation's.
    rounding = _ULPS_OF_A_ROW * len(a) ** 0.5 * eps(a) + max(a.shape) * eps(wide)
    return order[: np.sum(abs(np.diagonal(r)) > rounding)]


@compiled
def _orthonormal_equations(a: Array, b: Array, kept: Any) -> tuple[Array, Array, Array]:
    """Q and c such that `Q'x = c` says the same, and whether it does. If not, c is NaN."""
    weights = divide(1, jnp.max(abs(jax.lax.stop_gradient(a)), axis=1))
    unit_a, unit_b = weights[:, None] * a, weights * b
    normals = q_factor(adjoint(unit_a[kept]))
    levels = lapack.solve(unit_a[kept] @ normals, unit_b[kept])
    x = normals @ levels
    allowed = membership_tolerance(x) * norm(x) * jnp.linalg.norm(a, axis=1)
    solvable = jnp.all(abs(a @ x - b) <= allowed) & jnp.isfinite(x).all()
    return normals, levels * jnp.where(solvable, 1, jnp.nan), solvable
