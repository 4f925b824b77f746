"""Linear least squares with a constraint on the norm of the solution."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

import riemax as rx
from riemax._core import tree
from riemax._jax.compilation import compiled
from riemax._linalg import lapack
from riemax._linalg.matrix import relative_rounding, rounding_ulps, solve_lower
from riemax._linalg.trust_region.defaults import LARGEST_FOR_DENSE, default_tolerance
from riemax.applications._inputs import application, either, real_array, real_operator
from riemax.applications._outcome import Outcome

_MOST_FILLED_ENTRIES = 2**22  # Of a sparse matrix that is treated as a dense one.


class Fit(Outcome):
    x: Array
    residual_norm: Array
    ridge: Array
    gap: Array
    success: Array
    result: rx.subproblem.Solution


@application
def constrained_least_squares(
    A: Any, b: ArrayLike, radius: ArrayLike, *, equality: bool = False, **options: Any
) -> Fit:
    """The global minimum of `|A x - b|` subject to `|x| <= radius`, or to `|x| = radius`.

    This is the trust-region subproblem of `A'A` and `-A'b`. With up to 400 columns it is posed in
    the basis of A's singular vectors, so that forming `A'A` loses nothing. With more, or with a
    `method` or `norm`, it squares A's condition number, as the normal equations do.

    Args:
        A: A real matrix of any shape, dense or sparse.
        b: A vector.
        radius: A positive number.
        equality: Whether the norm must equal the radius.
        **options: For `rx.trs`, or for `rx.btrs` with `equality`.

    Returns:
        `x`; `residual_norm`; `ridge`, the weight for which `(A'A + ridge I) x = A'b`; `gap`, the
        most by which `|A x - b|^2 / 2` can exceed its minimum; `success`, which says that the gap
        is under `sqrt(tol)` times that cost, or that the fit is exact to rounding; `result`. A wide
        gap calls for scaled columns, float64 or a lower radius.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> fit = rx.applications.constrained_least_squares(jnp.eye(2), [3, 4], radius=1)
        >>> print(f"{fit.x.round(3)} {fit.ridge:.2f}")
        [0.6 0.8] 4.00
    """
    a, (m, n), dtype = real_operator("A", A)
    b = real_array("b", b, 1)
    if len(b) != m:
        raise ValueError(f"b must have shape {(m,)} to match A, got {b.shape}")
    b = b.astype(jnp.promote_types(b.dtype, dtype))
    solve, tol = rx.btrs if equality else rx.trs, options.get("tol")
    tol = default_tolerance(b.dtype) if tol is None else tol
    is_small = n <= LARGEST_FOR_DENSE and (hasattr(A, "__array__") or m * n <= _MOST_FILLED_ENTRIES)
    if is_small and all(options.get(name) is None for name in ("method", "norm")):
        rotated = _rotate(a, b)
        if options.get("x0") is not None:
            options["x0"] = real_array("x0", options["x0"], 1) @ rotated.v
        result = solve(rotated.w.T @ rotated.w, -(b @ rotated.w), radius, **options)
        result = result._replace(x=rotated.v @ result.x)
        gap, rounding = _bound_error(
            *jax.lax.stop_gradient((rotated, b, result, radius)), equality=equality
        )
    else:
        gram: Any = jax.tree_util.Partial(_normal_product, a)
        gram = gram(jnp.eye(n, dtype=b.dtype)) if is_small and hasattr(A, "__array__") else gram
        result = solve(gram, -(a.T @ b), radius, **options)
        gap, rounding = (
            result.gap + tree.eps(b) * (b @ b),
            2 * relative_rounding(result.x) * tree.norm(b),
        )
        if options.get("norm") is None:
            is_wide = (gap > tol**0.5 * jnp.sum((a @ result.x - b) ** 2) / 2) & (gap < jnp.inf)
            refined = lambda: _refine(*jax.lax.stop_gradient((a, b, result, radius)), gap)
            step, gap = either(is_wide, refined, lambda: (jnp.zeros_like(result.x), gap))
            result = result._replace(x=result.x + step)

    residual_norm = jnp.linalg.norm(a @ result.x - b)
    cost = residual_norm**2 / 2
    gap = jnp.minimum(gap, (residual_norm + rounding) ** 2 / 2)
    success = ((gap <= tol**0.5 * cost) | (residual_norm <= rounding)) & jnp.isfinite(cost)
    return Fit(result.x, residual_norm, -result.multiplier, gap, success, result)


def _normal_product(a: rx.Operator, v: Array) -> Array:
    return a.T @ (a @ v)


def _shifted_product(a: rx.Operator, ridge: Array, v: Array) -> Array:
    return _normal_product(a, v) + ridge * v


def _slack(x: Array, radius: Any, ridge: Array) -> Array:
    """`|ridge| |radius^2 - x'x| / 2`, with its rounding."""
    room = (
        abs(radius - tree.norm(x)) * (radius + tree.norm(x))
        + relative_rounding(x) * radius * radius
    )
    return jnp.where(ridge == 0, 0, abs(ridge) * room / 2)


def _refine(
    a: rx.Operator, b: Array, result: rx.subproblem.Solution, radius: Any, gap: Array
) -> tuple[Array, Array]:
    """A step of iterative refinement, and the bound of `_bound_error`, from one more subproblem."""
    x, ridge = result.x, -result.multiplier
    hessian = jax.tree_util.Partial(_shifted_product, a, ridge)
    gradient = a.T @ (a @ x - b) + ridge * x
    found = rx.trs(hessian, gradient, 2 * radius, method=rx.subproblem.Lanczos())
    decrease = (jnp.sqrt(found.gap - found.value) + relative_rounding(x) * tree.norm(b)) ** 2
    bound = decrease + _slack(x, radius, ridge)
    stays_inside = ~result.on_boundary & (tree.norm(x + found.x) <= radius)
    return jnp.where(stays_inside, found.x, 0), jnp.fmin(gap, bound)


class _Rotated(NamedTuple):
    """`W = A V`, for an orthogonal V that leaves its columns nearly orthogonal."""

    a: Array
    v: Array
    w: Array  # A column that is all rounding is 0.
    noise: Array  # The rounding in each column.


@compiled
def _rotate(operator: rx.Operator, b: Array) -> _Rotated:
    a = operator @ jnp.eye(operator.shape[1], dtype=b.dtype)  # type: ignore[index]
    constant = jax.lax.stop_gradient(a)
    # With the longest columns first, the small singular vectors stay accurate.
    order = jnp.argsort(-jnp.linalg.norm(constant, axis=0))
    v = lapack.svd(lapack.qr(constant[:, order], mode="r"))[2].T[jnp.argsort(order)]
    w, noise = a @ v, relative_rounding(v) * jnp.linalg.norm(abs(constant) @ abs(v), axis=0)
    is_null = jnp.linalg.norm(w, axis=0) <= noise
    return _Rotated(a, v, w - jax.lax.stop_gradient(w * is_null), noise)


@functools.partial(compiled, static_argnames=("equality",))
def _bound_error(
    rotated: _Rotated, b: Array, result: rx.subproblem.Solution, radius: Any, equality: bool
) -> tuple[Array, Array]:
    """The gap, and the rounding in the norm of the residual r.

    The subproblem's own gap is small only beside `|b|^2`. But for any ridge at which
    `H = A'A + ridge I` is definite, and `g = A'r + ridge x`, the error is at most
    `(g' H^-1 g + |ridge| |radius^2 - x'x|) / 2`, in which rounding is of second order.
    """
    (a, v, w, noise), x, norm = rotated, result.x, jnp.linalg.norm
    residual, gram, lengths = a @ x - b, w.T @ w, norm(w, axis=0)
    in_residual = tree.eps(x) * norm(abs(a) @ abs(x) + abs(b))
    in_gradient = relative_rounding(x) * norm(a * residual[:, None], axis=0) @ abs(v)
    slope, z = residual @ a @ v, x @ v

    def bound(ridge: Array) -> Array:
        lower = lapack.cholesky(gram + jnp.diag(ridge - 2 * noise * lengths))
        gradient, pivots = slope + ridge * z, lower.diagonal()
        rounding = in_residual * jnp.max(lengths / pivots) + norm(in_gradient / pivots)
        return (norm(solve_lower(lower, gradient)) + rounding) ** 2 / 2 + _slack(x, radius, ridge)

    # The multiplier is known only beside `|b|^2` too. This ridge makes the bound least.
    weighted = tree.divide(z, lengths**2 - result.multiplier)
    fitted = jnp.where(result.multiplier == 0, 0, -(weighted @ slope) / (weighted @ z))
    # Along A's null space, only a ridge makes H definite.
    unseen = norm(jnp.where(lengths == 0, noise, 0)) * (norm(residual) + in_residual)
    ridges = jnp.append(jnp.stack([0, unseen / radius]) - result.multiplier, fitted)
    ridges = ridges if equality else jnp.maximum(ridges, 0)
    plain = result.gap + norm(noise) * radius * (norm(residual) + in_residual)
    gap = jnp.nanmin(jnp.append(jax.vmap(bound)(ridges), plain))
    return gap, rounding_ulps(len(x)) * in_residual
