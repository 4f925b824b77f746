"""Manifolds that hold a matrix: frames orthonormal in its inner product, spheres in its span."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from riemax._core.arrays import as_inexact
from riemax._core.checks import is_traced
from riemax._core.pytree import static
from riemax._core.tree import dot, norm
from riemax._jax.compilation import jit, with_promotion
from riemax._linalg import lapack
from riemax._linalg.as_operator import as_operator, is_sparse
from riemax._linalg.direct.root import SparseRoot
from riemax._linalg.matrix import adjoint, allowed_asymmetry, cholesky, solve_lower, sym
from riemax._linalg.operators import SparseOperator
from riemax._linalg.orthonormal import q_factor
from riemax.manifolds._base import Manifold
from riemax.manifolds._calls.half import widen
from riemax.manifolds._scalars import entry_type
from riemax.manifolds._sphere import Spheres
from riemax.manifolds._stiefel import Grassmann, Stiefel, is_orthonormal


class _Whitened(Manifold):
    """The matrices x with `x'Bx = I`.

    With `B = L L'`, the map `x -> L'x` is an isometry onto ordinary frames. The factor of a
    sparse B is on the host, so the operations of a solver's inner loop multiply by B instead.
    """

    _frames: Any
    _factor: Any  # An array, or the `SparseRoot` of a sparse B.

    @with_promotion
    def _build(
        self, kind: Any, n: int, p: int, b: Any, retraction: str, dtype: DTypeLike | None
    ) -> None:
        sparse = is_sparse(b) or isinstance(b, SparseOperator)
        b = as_operator(b) if sparse else widen(as_inexact("B", b))
        values = jax.tree.leaves(b)[0]
        frames = kind(n, p, retraction=retraction, dtype=entry_type(dtype, "B", values))
        if b.shape != (n, n):
            raise ValueError(f"B must have shape {(n, n)}, got {b.shape}")
        if sparse:
            factor: Any = SparseRoot(b)
            factor.require_room("B")
            valid = is_traced(b) or factor.is_valid()
        else:
            factor, valid = _factorize(b.astype(jnp.result_type(b, frames.dtype)))
        if not is_traced(valid) and not valid:
            raise ValueError("B must be symmetric (Hermitian) and positive definite")
        self._set(_frames=frames, _factor=factor)

    def __repr__(self) -> str:
        return f"Generalized{self._frames!r}"

    @property
    def _is_sparse(self) -> bool:
        return isinstance(self._factor, SparseRoot)

    def _pull(self, *arrays: Array) -> list[Array]:
        if self._is_sparse:
            return jnp.hsplit(self._factor.multiply_adjoint(jnp.hstack(arrays)), len(arrays))
        return [adjoint(self._factor).astype(a.dtype) @ a for a in arrays]

    def _pull_gradient(self, g: Array) -> Array:
        if self._is_sparse:
            return self._factor.solve(g)
        return solve_lower(self._factor.astype(g.dtype), g)

    def _push(self, a: Array) -> Array:
        if self._is_sparse:
            return self._factor.solve_adjoint(a)
        return lapack.solve_triangular(self._factor.astype(a.dtype), a, trans="C", lower=True)

    def _times_b(self, a: Array) -> Array:
        return (self._factor.matrix @ a).astype(a.dtype)

    def _normal_part(self, overlap: Array) -> Array:
        """From `x'Bv`, the S for which `x S` is the normal part of v."""
        return overlap if isinstance(self._frames, Grassmann) else sym(overlap)

    @property
    def dim(self) -> int:
        return self._frames.dim

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Array:
        return self._push(self._frames.random_point(key, dtype))

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        if self._is_sparse:
            return dot(u, self._times_b(v))
        return self._frames.inner(*self._pull(x, u, v))

    def project(self, x: Array, v: Array) -> Array:
        if self._is_sparse:
            return v - x @ self._normal_part(adjoint(self._times_b(x)) @ v)
        return self._push(self._frames.project(*self._pull(x, v)))

    def retract(self, x: Array, v: Array) -> Array:
        return self._push(self._frames.retract(*self._pull(x, v)))

    def egrad_to_rgrad(self, x: Array, g: Array) -> Array:
        if self._is_sparse:
            return self.project(x, self._factor.invert(g))
        return self._push(self._frames.egrad_to_rgrad(*self._pull(x), self._pull_gradient(g)))

    def connection(self, x: Array, u: Array, v: Array, dv: Array) -> Array:
        return self.project(x, dv)

    def hessian_at(self, x: Array, g: Array) -> Callable[[Array, Array], Array]:
        if self._is_sparse:
            normal = sym(adjoint(x) @ g)
            return lambda u, dg: self.project(x, self._factor.invert(dg) - u @ normal)
        hessian = self._frames.hessian_at(*self._pull(x), self._pull_gradient(g))
        return lambda u, dg: self._push(hessian(*self._pull(u), self._pull_gradient(dg)))

    def exp(self, x: Array, v: Array) -> Array:
        return self._push(self._frames.exp(*self._pull(x, v)))

    def log(self, x: Array, y: Array) -> Array:
        return self._push(self._frames.log(*self._pull(x, y)))

    def dist(self, x: Array, y: Array) -> Array:
        return self._frames.dist(*self._pull(x, y))

    def nearest(self, a: Array) -> Array:
        return self._push(self._frames.nearest(*self._pull(a)))

    def _contains(self, x: Array, tol: float) -> Array:
        # For an ill-conditioned B, the product L'x cancels.
        if self._is_sparse:
            is_value = lambda a: a.dtype.kind != "i"
            sizes = jax.tree.map(lambda a: abs(a) if is_value(a) else a, self._factor.matrix)
            terms = jnp.sqrt(abs(x) * (sizes @ abs(x)))
        else:
            terms = abs(self._factor.astype(x.dtype)).T @ abs(x)
        return is_orthonormal(self._pull(x)[0], tol * jnp.max(jnp.linalg.norm(terms, axis=0)))


@jit
def _factorize(b: Array) -> tuple[Array, Array]:
    """The Cholesky factor, NaN unless b is Hermitian and positive definite, and whether it is."""
    factor = cholesky(b)
    is_hermitian = jnp.max(abs(b - adjoint(b))) <= allowed_asymmetry(b) * jnp.max(abs(b))
    valid = jnp.isfinite(factor).all() & is_hermitian
    return jnp.where(valid, factor, jnp.nan), valid


class GeneralizedStiefel(_Whitened):
    """Matrices x of shape (n, p) with `x'Bx = I`, in the metric `tr(u'Bv)`.

    Args:
        n: The number of rows.
        p: The number of columns, at most n.
        B: A positive definite matrix of shape (n, n), which is factorised once. It may be traced.
            A sparse one stays sparse, and is factorised on the host.
        retraction: `"qr"`, `"polar"`, `"cayley"` or `"exp"`.
        dtype: `complex`, or a complex type, for complex entries. By default, that of B.

    Examples:
        >>> import jax, jax.numpy as jnp, riemax as rx
        >>> B = jnp.diag(jnp.array([1.0, 4.0, 9.0]))
        >>> x = rx.GeneralizedStiefel(3, 2, B).random_point(jax.random.key(0))
        >>> print(jnp.allclose(x.T @ B @ x, jnp.eye(2), atol=1e-6))
        True
    """

    def __init__(
        self,
        n: int,
        p: int,
        B: Any,
        *,
        retraction: str = "qr",
        dtype: DTypeLike | None = None,
    ) -> None:
        self._build(Stiefel, n, p, B, retraction, dtype)


class GeneralizedGrassmann(_Whitened):
    """Subspaces of dimension p, each held as a basis x of shape (n, p) with `x'Bx = I`.

    The metric is `tr(u'Bv)`.

    A cost must depend on the subspace alone.

    Args:
        n: The dimension of the whole space.
        p: The dimension of a subspace, at most n.
        B: A positive definite matrix of shape (n, n), which is factorised once. It may be traced.
            A sparse one stays sparse, and is factorised on the host.
        retraction: `"qr"`, `"polar"` or `"exp"`.
        dtype: `complex`, or a complex type, for complex subspaces. By default, that of B.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> lines = rx.GeneralizedGrassmann(2, 1, jnp.diag(jnp.array([4.0, 1.0])))
        >>> print(lines.contains([[0.5], [0]]), lines.contains([[1], [0]]))
        True False
    """

    def __init__(
        self,
        n: int,
        p: int,
        B: Any,
        *,
        retraction: str = "qr",
        dtype: DTypeLike | None = None,
    ) -> None:
        self._build(Grassmann, n, p, B, retraction, dtype)

    def _another_representative(self, x: Array) -> Array:
        return self._frames._another_representative(x)

    def parallel_transport(self, x: Array, y: Array, v: Array) -> Array:
        return self._push(self._frames.parallel_transport(*self._pull(x, y, v)))


class SubspaceSphere(Spheres):
    """Unit vectors in the span of a matrix's columns, or orthogonal to it.

    Args:
        basis: A matrix of shape (n, r) with independent columns. It may be traced.
        complement: Whether points are orthogonal to the columns, instead of in their span.
        retraction: `"normalize"` or `"exp"`.
        dtype: `complex`, or a complex type, for complex entries. By default, that of the basis.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> zero_mean = rx.SubspaceSphere(jnp.ones((3, 1)), complement=True)
        >>> print(zero_mean.contains(jnp.array([1, -2, 1]) / 6**0.5), zero_mean.contains([1, 0, 0]))
        True False
    """

    basis: Array  # type: ignore[misc]  # mypy does not see that the inherited fields are keyword-only.
    complement: bool = static(default=False, kw_only=True)

    @with_promotion
    def __post_init__(self) -> None:
        basis = widen(as_inexact("basis", self.basis))
        self._set(dtype=entry_type(self.dtype, "basis", basis))
        super().__post_init__()
        if basis.ndim != 2 or not 0 < basis.shape[1] <= basis.shape[0] - self.complement:
            bound = "<" if self.complement else "<="
            raise ValueError(
                f"basis must have a shape (n, r) with 0 < r {bound} n, got {basis.shape}"
            )
        if not is_traced(basis) and not _has_independent_columns(np.asarray(basis)):
            raise ValueError("basis must have finite, linearly independent columns")
        self._set(basis=_orthonormalize(basis.astype(jnp.result_type(basis, self.dtype))))

    @property
    def dim(self) -> int:
        n, r = self.basis.shape[-2:]
        return self._parts * (n - r if self.complement else r) - 1

    @property
    def _shape(self) -> tuple[int, ...]:
        return (self.basis.shape[-2],)

    def _restrict(self, a: Array) -> Array:
        basis = self.basis.astype(a.dtype)
        inside = basis @ (adjoint(basis) @ a)
        return a - inside if self.complement else inside

    def _normalize(self, a: Array) -> Array:
        # Twice, since the first may cancel nearly all of a.
        return super()._normalize(self._restrict(self._restrict(a)))

    def _some_tangent(self, x: Array) -> Array:
        reach = jnp.sum(abs(self.basis.astype(x.dtype)) ** 2, axis=1)
        room = (1 - reach if self.complement else reach) - abs(x) ** 2
        return (
            1j * x
            if self._parts == 2
            else self.project(x, jnp.zeros_like(x).at[jnp.argmax(room)].set(1))
        )

    def project(self, x: Array, v: Array) -> Array:
        return super().project(x, self._restrict(v))

    def _contains(self, x: Array, tol: float) -> Array:
        return super()._contains(x, tol) & (norm(x - self._restrict(x)) <= tol)


_orthonormalize = jit(q_factor)


def _has_independent_columns(a: np.ndarray) -> bool:
    largest = abs(a).max(axis=0)
    return bool(
        np.isfinite(a).all() and largest.all() and np.linalg.matrix_rank(a / largest) == a.shape[1]
    )
