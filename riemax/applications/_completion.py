"""Low-rank matrix completion."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

import riemax as rx
from riemax.applications._inputs import (
    application,
    check_size,
    indices,
    key_or_default,
    nonzero,
    real_array,
)
from riemax.applications._outcome import Outcome

_POWER_STEPS = 10  # The start need only point the right way.
# Unless the singular values are alike, the start's weaker components are spikes on a few rows, and
# a plain fit grows them where no entry is known. A few steps under a fading penalty on the norm of
# the whole matrix flatten them.
_PENALTIES, _PENALIZED_STEPS = (0.1, 0.01), 20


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

    The method is that of Vandereycken, *Low-rank matrix completion by Riemannian optimization*
    (2013). Recovery takes a few times `rank * (m + n - rank)` entries, spread so that each row and
    column has more than `rank` of them. Singular values that differ widely need more.

    Args:
        rows: The row of each known entry, counted from 0.
        columns: Its column.
        values: Its value.
        shape: The matrix's `(m, n)`.
        rank: Its rank.
        key: For the random start. By default a fixed key.
        **options: For `rx.minimize`. The solver is `rx.ConjugateGradient()` by default.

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
    x0 = _spectral_start(manifold, key_or_default(key), *lax.stop_gradient(entries))
    solver, known = rx.ConjugateGradient(), len(values) / (shape[0] * shape[1])
    for penalty in _PENALTIES:
        x0 = rx.minimize(
            _cost,
            manifold,
            x0,
            (*entries, penalty * known),
            solver=solver,
            max_steps=_PENALIZED_STEPS,
        ).x
    result = rx.minimize(_cost, manifold, x0, (*entries, 0.0), **{"solver": solver, **options})
    u, s, v = _diagonalize(*result.x)
    misfit = jnp.sqrt(result.value) / nonzero(jnp.linalg.norm(entries[2]))
    return Completion(u, scale * s, v, misfit, result.success & rows_valid & columns_valid, result)


def _cost(
    x: tuple[Array, Array, Array], rows: Array, columns: Array, values: Array, penalty: float
) -> Array:
    u, s, v = x
    # XLA sums short rows more than twice as fast through a product.
    entries = ((u @ s)[rows] * v[columns]) @ jnp.ones(len(s), s.dtype)
    return jnp.sum((entries - values) ** 2) + penalty * jnp.sum(s**2)


@functools.partial(jax.jit, static_argnums=0)
def _spectral_start(
    manifold: rx.FixedRank, key: Array, rows: Array, columns: Array, values: Array
) -> Any:
    """Roughly the truncated SVD of the known entries among zeros, scaled up for those missing."""

    def power_step(_: int, x: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        u = jnp.linalg.qr(jax.ops.segment_sum(values[:, None] * x[2][columns], rows, manifold.m))[0]
        v, r = jnp.linalg.qr(jax.ops.segment_sum(values[:, None] * u[rows], columns, manifold.n))
        return u, r.T, v

    u, s, v = _diagonalize(
        *lax.fori_loop(0, _POWER_STEPS, power_step, manifold.random_point(key, values.dtype))
    )
    s = jnp.maximum(s * (manifold.m * manifold.n / len(values)), jnp.finfo(s.dtype).eps)
    return u, jnp.diag(s), v


@jax.jit
def _diagonalize(u: Array, core: Array, v: Array) -> tuple[Array, Array, Array]:
    left, s, right = jnp.linalg.svd(core)
    return u @ left, s, v @ right.T
