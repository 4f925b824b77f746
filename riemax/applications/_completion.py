"""Low-rank matrix completion."""

import functools
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg
from jax.typing import ArrayLike

import riemax as rx
from riemax._linalg.svd import thin_svd
from riemax.applications._inputs import (
    application,
    check_size,
    indices,
    key_or_default,
    nonzero,
    real_array,
)
from riemax.applications._outcome import Outcome

Factors: TypeAlias = tuple[Array, Array, Array]

# The start's threshold falls to a millionth of the matrix's norm, slowly enough that rows with few
# known entries keep up.
_SWEEPS, _FADE = 60, 0.8
# A component below the threshold shrinks by about this factor, too much to fit single entries.
_DAMPING = 5
_INNER_STEPS = 3  # Each regression starts from the last sweep's answer, which is close.


class Completion(Outcome):
    u: Array
    s: Array
    v: Array
    misfit: Array
    success: Array
    result: rx.Result

    def predict(self, rows: ArrayLike, columns: ArrayLike) -> Array:
        """The entries at these indices, which broadcast. One past the edge gives NaN."""
        take = lambda factor, index: jnp.take(factor, rx.as_array(index, "an index"), axis=0)
        return jnp.sum(take(self.u * self.s, rows) * take(self.v, columns), axis=-1)


@application
def complete_matrix(
    rows: ArrayLike,
    columns: ArrayLike,
    values: ArrayLike,
    shape: tuple[int, int],
    rank: int,
    *,
    key: Array | None = None,
    **options: Any,
) -> Completion:
    """Fit a matrix of given rank to the entries `M[rows, columns] = values`, never forming it.

    The fit is that of Vandereycken, *Low-rank matrix completion by Riemannian optimization*
    (2013). Its start admits the components one by one, from the strongest down, so the singular
    values may differ widely. Recovery takes a few times `rank * (m + n - rank)` entries, spread so
    that each row and column has more than `rank` of them.

    Args:
        rows: The row of each known entry, counted from 0.
        columns: Its column.
        values: Its value.
        shape: The matrix's `(m, n)`.
        rank: Its rank.
        key: For the random start. By default a fixed key.
        **options: For `rx.minimize`, which goes on from that start. The solver is
            `rx.ConjugateGradient()` by default.

    Returns:
        `u`, `s`, `v`, with the matrix `(u * s) @ v.T`; `misfit`, the relative error on the known
        entries; `success`, which says that the fit is a local minimum; `result`; and a method
        `predict(rows, columns)`.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> table = jnp.outer(jnp.arange(1.0, 6), jnp.arange(1.0, 6))
        >>> rows, columns = jnp.nonzero(1 - jnp.eye(5))  # All but the diagonal.
        >>> fit = rx.applications.complete_matrix(rows, columns, table[rows, columns], (5, 5), 1)
        >>> print(f"{fit.predict(3, 3):.1f}")
        16.0
    """
    if not isinstance(shape, tuple | list) or len(shape) != 2:
        raise TypeError(f"shape must be a pair (m, n), got {shape!r}")
    for size in shape:
        check_size("each size in shape", size)
    check_size("rank", rank, most=min(shape))
    values = real_array("values", values, 1)
    rows, rows_valid = indices("rows", rows, values.shape, shape[0])
    columns, columns_valid = indices("columns", columns, values.shape, shape[1])
    manifold = rx.FixedRank(*shape, rank)
    if len(values) < manifold.dim:
        raise ValueError(
            f"{len(values)} entries cannot determine a matrix with {manifold.dim} degrees of "
            "freedom"
        )

    scale = lax.stop_gradient(nonzero(abs(values).max()))
    entries = rows, columns, values / scale
    x0 = _start(manifold, key_or_default(key), *lax.stop_gradient(entries))
    options = {"solver": rx.ConjugateGradient(), **options}
    result = rx.minimize(_cost, manifold, x0, entries, **options)
    u, s, v = _diagonalize(*result.x)
    misfit = jnp.sqrt(result.value) / nonzero(jnp.linalg.norm(entries[2]))
    return Completion(u, scale * s, v, misfit, result.success & rows_valid & columns_valid, result)


def _cost(x: Factors, rows: Array, columns: Array, values: Array) -> Array:
    u, s, v = x
    return jnp.sum((_row_products((u @ s)[rows], v[columns]) - values) ** 2)


def _row_products(a: Array, b: Array) -> Array:
    # XLA sums short rows more than twice as fast through a product.
    return (a * b) @ jnp.ones(a.shape[1], a.dtype)


@functools.partial(jax.jit, static_argnums=0)
def _start(
    manifold: rx.FixedRank, key: Array, rows: Array, columns: Array, values: Array
) -> Factors:
    """Alternating ridge regressions, in which the rank grows as a threshold falls.

    Until the strong components are fitted, their error hides the weak ones. A plain fit then turns
    the weak ones into spikes on a few rows, which grow where no entry is known. So the ridge damps
    each component below the threshold t, and spares those far above it. Its weights are in
    proportion to `1 / (s^2 + t^2)`, as in Mohan and Fazel, *Iterative reweighted algorithms for
    matrix rank minimization* (2012).
    """
    share_known = len(values) / (manifold.m * manifold.n)
    norm = nonzero(jnp.linalg.norm(values)) / share_known**0.5

    def refit(x: Factors, threshold: Array, rows: Array, columns: Array) -> Factors:
        """The transpose of x, after a new fit of its left factor."""
        u, s, v = x
        ridge = _DAMPING * share_known / (1 + (s / threshold) ** 2)
        left = _regress(u * s, v[columns], rows, values, ridge)
        u, s, turn = thin_svd(left)
        return v @ turn.T, s, u

    def sweep(x: Factors, threshold: Array) -> tuple[Factors, None]:
        transposed = refit(x, threshold, rows, columns)
        return refit(transposed, threshold, columns, rows), None

    u, _, v = manifold.random_point(key, values.dtype)
    zero = u, jnp.zeros(manifold.k, values.dtype), v
    thresholds = norm * _FADE ** jnp.arange(_SWEEPS, dtype=values.dtype)
    (u, s, v), _ = lax.scan(sweep, zero, thresholds)
    invertible = jnp.maximum(s, jnp.finfo(s.dtype).eps * norm)
    return u, jnp.diag(invertible), v


def _regress(left: Array, features: Array, rows: Array, values: Array, ridge: Array) -> Array:
    """Move `left` toward the minimiser of the following, by preconditioned conjugate gradients.

    sum((sum(left[rows] * features, axis=1) - values)^2) + sum(ridge * left^2)
    """

    def sum_by_row(terms: Array) -> Array:
        return jax.ops.segment_sum(terms, rows, len(left))

    def normal_product(a: Array) -> Array:
        return sum_by_row(_row_products(a[rows], features)[:, None] * features) + ridge * a

    diagonal = sum_by_row(features**2) + ridge
    return cg(
        normal_product,
        sum_by_row(values[:, None] * features),
        left,
        tol=float(jnp.finfo(left.dtype).eps),
        maxiter=_INNER_STEPS,
        M=lambda a: a / diagonal,
    )[0]


@jax.jit
def _diagonalize(u: Array, core: Array, v: Array) -> Factors:
    left, s, right = thin_svd(core)
    return u @ left, s, v @ right.T
