"""Extreme eigenpairs and leading singular triples, as minimisers on the Grassmann manifold."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import riemax as rx
from riemax._core import tree
from riemax._core.analytic import analytic
from riemax._jax.compilation import jit
from riemax._linalg import lapack
from riemax._linalg.direct.spectrum import lowest_subspace
from riemax._linalg.krylov.conjugate_gradients import conjugate_gradients
from riemax._linalg.orthonormal import thin_qr
from riemax._linalg.svd import thin_svd
from riemax._linalg.trust_region.defaults import default_tolerance
from riemax.applications._inputs import (
    application,
    check_size,
    either,
    full_precision,
    key_or_default,
    nonzero,
    real_operator,
    require,
    symmetric_operator,
)
from riemax.applications._outcome import Outcome

# Enough to expose a B that is plainly indefinite, at a fraction of the cost of the solve.
_PROBE_STEPS = 300
_CHECK_STEPS = 20  # Of conjugate gradients, which then get past a few clusters of huge eigenvalues.
_USUAL_PRODUCTS = 2000  # For each vector, in a solve from a random start.


class Eigenpairs(Outcome):
    values: Array
    vectors: Array
    residuals: Array
    success: Array
    result: rx.Result


class SingularTriples(Outcome):
    u: Array
    s: Array
    v: Array
    residuals: Array
    success: Array
    result: rx.Result


@application
def eigenpairs(
    A: Any,
    k: int = 1,
    *,
    B: Any = None,
    largest: bool = False,
    n: int | None = None,
    key: Array | None = None,
    **options: Any,
) -> Eigenpairs:
    """The k smallest or largest solutions of `A x = value B x`.

    It minimises the Rayleigh quotient `tr(inv(X'BX) X'AX)` over subspaces by the locally optimal
    method, `rx.AcceleratedLineSearch()`, which needs only products with A and B.

    If both are sparse and their factor is cheap, the shift-and-invert block Lanczos method finds
    the subspace instead, on the host. It converges whatever the condition number. A `solver` or
    an `rtol` in the options turns that off.

    Args:
        A: A real symmetric matrix: dense, sparse, or a JAX function `v -> A v`.
        k: The number of pairs.
        B: A positive definite matrix of any of those kinds; by default the identity.
        largest: Whether to find the largest eigenvalues, not the smallest.
        n: The size of A, if A is a function. The solve then takes JAX's default float type.
        key: For the random start. By default a fixed key.
        **options: For `rx.minimize`.

    Returns:
        `values`, the most extreme first; `vectors`, as B-orthonormal columns; `residuals`, the norm
        of `A x - value B x` for each pair; `success`, which without a tolerance in the options
        says that each value has its own digits; `result`.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> A = jnp.diag(jnp.arange(1.0, 21))
        >>> print(rx.applications.eigenpairs(A, 2, largest=True).values.round(2))
        [20. 19.]
    """
    if n is not None:
        check_size("n", n)
    elif callable(A) and getattr(A, "shape", None) is None:
        raise TypeError("n, the size of A, is needed when A is a function")
    a, (size, _), dtype = real_operator("A", A, n)
    check_size("k", k, most=size)
    (a, valid), b = symmetric_operator("A", a, n or size, dtype), None
    if B is not None:
        b, _, b_dtype = real_operator("B", B, size, dtype)
        dtype = jnp.promote_types(dtype, b_dtype)
        b, b_is_symmetric = symmetric_operator("B", b, size, dtype)
        valid &= b_is_symmetric

    manifold, sign = rx.Grassmann(size, k), -1.0 if largest else 1.0
    x0 = manifold.random_point(key_or_default(key), dtype)
    options = {name: value for name, value in options.items() if value is not None}

    def minimize(x0: Array, **defaults: Any) -> rx.Result:
        settings = {"solver": rx.AcceleratedLineSearch(), **defaults, **options}
        return rx.minimize(_rayleigh, manifold, x0, (a, b, sign), **settings)

    def from_random_start() -> tuple[rx.Result, Any]:
        definite = b is None or require_definite(_may_be_definite(b, size, dtype))
        return minimize(x0), definite

    require_definite = lambda definite: require(definite, "B must be positive definite")
    if a._is_sparse and (b is None or b._is_sparse) and not options.keys() & {"solver", "rtol"}:
        start = lowest_subspace(a, b, sign, x0, k * _USUAL_PRODUCTS)
        valid &= require_definite(start.definite)
        # The subspace is as good as rounding allows, so the solve only has to evaluate it.
        from_subspace = lambda: (minimize(start.vectors, atol=jnp.finfo(dtype).max), True)
        result, definite = either(start.found, from_subspace, from_random_start)
        are_pairs = start.found
    else:
        (result, definite), are_pairs = from_random_start(), False
    values, vectors, residuals = _ritz_pairs(result.x, a, b, sign, are_pairs)
    if not options.keys() & {"atol", "rtol"}:
        valid &= _have_own_digits(
            *jax.lax.stop_gradient((values, vectors, a, b)),
            sign,
            jnp.where(are_pairs, 0, _CHECK_STEPS),
        )
    return Eigenpairs(values, vectors, residuals, result.success & valid & definite, result)


@jit
def _have_own_digits(
    values: Array, x: Array, a: rx.Operator, b: rx.Operator | None, sign: float, steps: Any
) -> Array:
    """The solve minimises a sum, in whose rounding a huge eigenvalue hides the others.

    No vector improves a value by t if the correction equation, shifted by t, is definite and
    gains less than t.
    """
    tol, least_row = default_tolerance(x.dtype), a._least_row(x[:, 0])
    times_b = lambda v: v if b is None else b @ v
    bx = times_b(x)

    def is_settled(value: Array, u: Array) -> Array:
        # An eigenvalue may be 0. With random weights, a product shows the size of its terms.
        terms = abs(u) @ abs(a @ (tree.scramble(u.shape, u.dtype) * u))
        allowed = tol**0.5 * abs(value) + tol * jnp.maximum(terms, least_row * (u @ u))
        outside = lambda g: g - bx @ (g @ x)
        shifted = lambda v: sign * _residuals(a, b, value - sign * allowed, v)
        product, residual = lambda v: outside(shifted(v - x @ (v @ bx))), _residuals(a, b, value, u)
        # Along x, the projection leaves only rounding.
        regular = lambda v: product(v) + (abs(value) + allowed) * (bx @ (v @ bx))
        found = conjugate_gradients(regular, outside(residual), tree.eps(u), steps)
        gain = abs(u @ residual) + abs(found.x @ outside(residual))
        return (gain <= allowed) & (found.converged | (found.products == steps))

    return jax.vmap(is_settled, (0, 1))(values, x).all()


def _may_be_definite(b: rx.Operator, n: int, dtype: Any) -> Array:
    """Whether Lanczos' method finds no direction of negative curvature."""
    method = rx.subproblem.Lanczos(max_steps=_PROBE_STEPS)
    return rx.btrs(jax.lax.stop_gradient(b), jnp.zeros(n, dtype), method=method).value > 0


@analytic
def _rayleigh(x: Array, a: rx.Operator, b: rx.Operator | None, sign: float) -> Array:
    return sign * a.quadratic_form(x if b is None else _orthonormalize(x, b))


def _orthonormalize(x: Array, b: rx.Operator) -> Array:
    return lapack.solve_triangular(lapack.cholesky(x.T @ (b @ x)), x.T, lower=True).T


@jit
def _ritz_pairs(
    x: Array, a: rx.Operator, b: rx.Operator | None, sign: float, are_pairs: Any
) -> tuple[Array, Array, Array]:
    """If the columns are eigenvectors already, a rotation would only spread the largest's error."""
    x = x if b is None else _orthonormalize(x, b)
    form = sign * x.T @ (a @ x)
    rounding = jnp.where(are_pairs & ~jnp.eye(len(form), dtype=bool), form, 0)
    values, rotation = lapack.eigh(form - jax.lax.stop_gradient(rounding))
    values, x = sign * values, x @ rotation
    residuals = jnp.linalg.norm(_residuals(a, b, values, x), axis=0)
    return _eigenvalues(values, x, a, b), x, residuals


def _residuals(a: rx.Operator, b: rx.Operator | None, values: Array, x: Array) -> Array:
    return a @ x - values * (x if b is None else b @ x)


@jax.custom_jvp
def _eigenvalues(values: Array, x: Array, a: rx.Operator, b: rx.Operator | None) -> Array:
    """Their derivative is `x'(dA - value dB)x`, so it needs no linear solve for that of x."""
    return values


@_eigenvalues.defjvp
@full_precision()
def _eigenvalues_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    values, x = _eigenvalues(*primals), primals[1]
    form = lambda a, b: jnp.sum(x * _residuals(a, b, values, x), axis=0)
    return values, jax.jvp(form, primals[2:], tangents[2:])[1]


@application
def truncated_svd(A: Any, k: int, *, key: Array | None = None, **options: Any) -> SingularTriples:
    """The k leading singular triples: `(u * s) @ v.T` is a best approximation of A of rank k.

    It finds the subspace whose volume A magnifies most. Unlike the trace of `V'A'AV`, that cost
    weighs each singular value by its relative gap, so small ones converge as well as large ones.

    Args:
        A: A real matrix, dense or sparse.
        k: The number of triples.
        key: For the random start. By default a fixed key.
        **options: For `rx.minimize`. The solver is `rx.ConjugateGradient()` by default.

    Returns:
        `u`; `s`, in decreasing order; `v`; `residuals`, the norm of `A v - s u` for each triple;
        `success`; `result`.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> A = jnp.eye(8, 5) * jnp.array([1.0, 9.0, 2.0, 7.0, 3.0])
        >>> print(rx.applications.truncated_svd(A, 2).s.round(2))
        [9. 7.]
    """
    a, shape, dtype = real_operator("A", A)
    check_size("k", k, most=min(shape))
    manifold = rx.Grassmann(shape[1], k)
    x0, scale = _power_step(manifold.random_point(key_or_default(key), dtype), a)
    require(jnp.isfinite(scale), "A must be finite, got NaN or infinity")
    result = rx.minimize(
        _shrinkage, manifold, x0, (a, scale), **{"solver": rx.ConjugateGradient(), **options}
    )
    u, s, v, residuals = _triples(result.x, a)
    return SingularTriples(u, s, v, residuals, result.success, result)


@jax.jit
def _power_step(x: Array, a: rx.Operator) -> tuple[Array, Array]:
    """A better subspace, and the size of A."""
    x, r = thin_qr(a.T @ thin_qr(a @ x)[0])
    return jax.lax.stop_gradient((x, nonzero(abs(r).max())))


@analytic
def _shrinkage(x: Array, a: rx.Operator, scale: Array) -> Array:
    """`-log det(x'A'Ax + ridge) / 2`, by QR.

    The ridge is at rounding level, for matrices of rank below k.
    """
    ridge = jnp.finfo(x.dtype).eps ** 0.5 * jnp.eye(x.shape[1], dtype=x.dtype)
    r = thin_qr(jnp.vstack([a @ x / scale, ridge]))[1]
    return -jnp.sum(jnp.log(abs(jnp.diagonal(r))))


@jax.jit
def _triples(x: Array, a: rx.Operator) -> tuple[Array, Array, Array, Array]:
    left = thin_qr(a @ x)[0]
    v, s, rotation = thin_svd(a.T @ left)
    u = left @ rotation.T
    return u, s, v, jnp.linalg.norm(a @ v - u * s, axis=0)
