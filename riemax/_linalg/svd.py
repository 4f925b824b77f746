"""The thin singular value decomposition and what follows from it, fit for a batch on a GPU.

There JAX forms the whole n-by-n factor of a tall matrix, and beyond 32 columns it decomposes a
batch one matrix at a time. So on an accelerator a QR factorisation makes the matrix square, and a
large square is decomposed by an eigenvalue problem, which is batched.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core.tree import divide
from riemax._jax.compilation import precise
from riemax._jax.control import by_platform
from riemax._linalg import lapack
from riemax._linalg.matrix import adjoint, eye_like, skew, sym
from riemax._linalg.matrix_functions import solve_lyapunov
from riemax._linalg.orthonormal import q_factor, range_basis

Factors = tuple[Array, Array, Array]
QFactor = Callable[[Array], Array]

_LARGEST_BATCHED = 32  # The limit of cuSOLVER's batched Jacobi method.


def thin_svd(a: Array, orthonormalize: QFactor = q_factor, mend: QFactor | None = None) -> Factors:
    """U, the singular values in falling order, and V'.

    `mend` finishes the vectors of a large square, in place of `orthonormalize`.
    """
    by_parts = lambda a: _by_parts(a, orthonormalize, mend or orthonormalize)
    return by_platform(_by_library, by_parts, a)


def singular_values(a: Array) -> Array:
    return by_platform(lapack.svdvals, lambda a: _by_parts(a, q_factor, q_factor)[1], a)


def _by_library(a: Array) -> Factors:
    u, values, vh = lapack.svd(a, full_matrices=False)
    return u, values, vh


def _by_parts(a: Array, orthonormalize: QFactor, mend: QFactor) -> Factors:
    rows, columns = a.shape
    if rows < columns:
        v, values, uh = _by_parts(adjoint(a), orthonormalize, mend)
        return adjoint(uh), values, adjoint(v)
    if rows == columns:
        return _of_square(a, mend)

    # Q has no derivative where a loses rank, so it is held fixed.
    q = orthonormalize(lax.stop_gradient(a))
    u, values, vh = _of_square(adjoint(q) @ a, mend)
    return _tilt(q @ u, a, q, adjoint(vh) * divide(1, values)), values, vh


@jax.custom_jvp
def _tilt(u: Array, a: Array, q: Array, v_over_values: Array) -> Array:
    """u, with the part of its derivative that leaves the span of q."""
    return u


@_tilt.defjvp
@precise
def _tilt_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (u, _, q, v_over_values), (du, da, _, _) = primals, tangents
    return u, du + (da - q @ (adjoint(q) @ da)) @ v_over_values


def _of_square(a: Array, orthonormalize: QFactor) -> Factors:
    """The eigenvalues of `[[0, A], [A', 0]]` are plus and minus the singular values of A.

    Golub and Van Loan, Matrix Computations, section 8.6.1.
    """
    n = len(a)
    if n <= _LARGEST_BATCHED:
        return _by_library(a)
    zero = jnp.zeros_like(a)
    values, vectors = lapack.eigh(jnp.block([[zero, a], [adjoint(a), zero]]))
    values, vectors = values[n:][::-1], vectors[:, n:][:, ::-1]
    # The two signs mix near 0. Orthonormalising mends those columns and keeps the earlier ones.
    u, v = jax.vmap(orthonormalize)(vectors.reshape(2, n, n))
    return u, abs(values), adjoint(v)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
@precise
def polar_factor(a: Array, special: bool = False, orthonormalize: QFactor = q_factor) -> Array:
    """The nearest matrix with orthonormal columns; if `special`, the nearest real rotation."""
    u, _, vh = thin_svd(a, orthonormalize)
    if special:
        u = u.at[:, -1].multiply(jnp.sign(lapack.det(u @ vh)))
    return u @ vh


@polar_factor.defjvp
@precise
def _polar_factor_jvp(
    special: bool, orthonormalize: QFactor, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    (a,), (da,) = primals, tangents
    q = polar_factor(a, special, orthonormalize)
    stretch, inside = sym(adjoint(q) @ a), adjoint(q) @ da
    dq = q @ solve_lyapunov(stretch, 2 * skew(inside))
    if a.shape[0] > a.shape[1]:
        dq += (da - q @ inside) @ lapack.inv(stretch)
    return q, dq


def leading_subspace(a: Array, k: int) -> Array:
    """A basis of the span of a's first k left singular vectors.

    Its derivatives are those of the span, so they exist while a gap follows the k-th value.
    """
    u, values, _ = thin_svd(lax.stop_gradient(a))
    scale = jnp.where(values[0] > 0, values[0], 1)
    return _leading_subspace(a / scale, u, (values / scale) ** 2, k)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def _leading_subspace(a: Array, u: Array, squares: Array, k: int) -> Array:
    return u[:, :k]


@_leading_subspace.defjvp
@precise
def _leading_subspace_jvp(
    k: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """The span stays invariant under `a a'`, which is a Sylvester equation for its velocity."""
    (a, u, squares), da = primals, tangents[0]
    basis = _leading_subspace(a, u, squares, k)
    outside = lambda z: z - basis @ (adjoint(basis) @ z)
    rows = adjoint(a) @ basis
    sylvester = lambda z: z @ (adjoint(rows) @ rows) - outside(a @ (adjoint(a) @ outside(z)))

    def solver(rest: Array) -> Callable[[object, Array], Array]:
        gaps = squares[:k] - squares[k:, None]
        excess = divide(1, gaps) - divide(1, squares[:k])
        return precise(lambda _, b: divide(b, squares[:k]) + rest @ (excess * (adjoint(rest) @ b)))

    push = outside(da @ rows + a @ (adjoint(da) @ basis))
    solvers = solver(u[:, k:]), solver(u[:, k:].conj())
    return basis, lax.custom_linear_solve(precise(sylvester), push, *solvers)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
@precise
def pseudoinverse(a: Array, rtol: float) -> Array:
    """Of a real matrix, whose singular values below `rtol` times the largest count as 0."""
    # The vectors of the values near 0 are not used, and `range_basis` would mix them into the rest.
    normalize = lambda vectors: divide(vectors, jnp.linalg.norm(vectors, axis=0))
    u, values, vt = thin_svd(a, range_basis, mend=normalize)
    return (vt.T * divide(1, jnp.where(values > rtol * values[0], values, 0))) @ u.T


@pseudoinverse.defjvp
@precise
def _pseudoinverse_jvp(
    rtol: float, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    """At constant rank: Golub and Pereyra (1973). For a wide a, no product is larger than a."""
    (a,), (da,) = primals, tangents
    inverse = pseudoinverse(a, rtol)
    turn, outward = da @ inverse, da.T @ (inverse.T @ inverse)
    inward = turn.T @ (eye_like(turn) - a @ inverse) - turn - a @ outward
    return inverse, outward + inverse @ inward
