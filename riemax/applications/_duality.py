"""The dual certificate of `min tr(Y'AY)` over stacks Y of d-by-r blocks with orthonormal rows."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

import riemax as rx
from riemax._core import tree
from riemax._linalg.direct.spectrum import lower_bound
from riemax._linalg.matrix import rounding_ulps, unit_norm

# The largest gap that counts as closed, relative to the size of the cost's terms, by the bytes in a
# number.
_TOLERANCE = {4: 2e-5, 8: 1e-8}
_LANCZOS_PRODUCTS = 2000  # About what it takes to bound the spectrum at a solution.


class Certificate(NamedTuple):
    """`bound` is below the minimum for every r, and so below the semidefinite relaxation's."""

    bound: Array
    size: Array  # Of the cost's terms.
    resolution: Array  # The part of the gap that no solve can close.

    def closes(self, gap: Array, optimum: Array, weights: Array) -> Array:
        """Whether the gap is small beside the terms, and beside the optimum itself.

        An optimum may be 0. Then rounding is an excuse, but not that of a few huge weights.
        """
        tolerance, eps = _TOLERANCE[gap.dtype.itemsize], tree.eps(gap)
        weights, count = abs(weights), jnp.count_nonzero(weights).astype(gap.dtype)
        geometric_mean = jnp.exp(
            tree.divide(jnp.log(jnp.where(weights > 0, weights, 1)).sum(), count)
        )
        rounding = self.resolution + rounding_ulps(weights.size + 1) * eps * self.size
        excused = rounding * tree.divide(geometric_mean * count, weights.sum())
        is_small = (gap <= tolerance * self.size + self.resolution) & jnp.isfinite(gap)
        return is_small & (gap <= tolerance**0.5 * abs(optimum) + excused)


class _Slack(rx.Operator):
    """A less a block-diagonal matrix."""

    a: rx.Operator
    blocks: Any

    @property
    def shape(self) -> Any:
        return self.a.shape

    @property
    def T(self) -> rx.Operator:
        return self

    def _apply(self, v: Array) -> Array:
        d = self.blocks.shape[1]
        return self.a @ v - jnp.sum(self.blocks * v.reshape(-1, 1, d), axis=2).ravel()

    def _to_scipy(self) -> Any:
        return self.a._to_scipy() - block_diagonal(self.blocks)


def block_diagonal(blocks: np.ndarray) -> Any:
    places = np.arange(len(blocks) + 1)
    return scipy.sparse.bsr_array((blocks.astype(float), places[:-1], places)).tocsr()


@functools.partial(jax.jit, static_argnums=2)
def certify(a: rx.Operator, y: Array, d: int, key: Array) -> Certificate:
    """A lower bound, by weak duality.

    For any symmetric block-diagonal M, every feasible Y has
    `tr(Y'AY) >= tr(M) + n min(eig(A - M))`.

    With the Lagrange multipliers of a global minimiser of the relaxation for M, the two sides meet.
    """
    a, y = jax.lax.stop_gradient((a, y))
    n, rank = y.shape
    blocks = (a @ y).reshape(-1, d, rank) @ y.reshape(-1, d, rank).mT
    slack = _Slack(a, (blocks + blocks.mT) / 2)
    probe_key, lanczos_key = jax.random.split(key)
    size = n**0.5 * unit_norm(a @ jax.random.normal(probe_key, (n,), y.dtype))[1]
    trace, share = jnp.einsum("nii->", slack.blocks), _TOLERANCE[y.dtype.itemsize]
    tolerance = jnp.minimum(share * size, share**0.5 * abs(trace))

    def by_lanczos() -> tuple[Array, Array]:
        """Without a linear term, the multiplier is above the spectrum by at most half the gap."""
        lowest = rx.btrs(
            slack, jnp.zeros(n, y.dtype), method=rx.subproblem.Lanczos(), key=lanczos_key
        )
        return lowest.multiplier - lowest.gap / 2, jnp.where(lowest.success, lowest.gap / 2, 0)

    if a._is_sparse:
        accuracy = jnp.maximum(tolerance / 1000, jnp.finfo(y.dtype).eps * size) / n
        factored = lower_bound(slack, -accuracy, accuracy, _LANCZOS_PRODUCTS)
        lowest, resolution = jax.lax.cond(
            factored > -jnp.inf, lambda: (factored, accuracy), by_lanczos
        )
    else:
        lowest, resolution = by_lanczos()
    bound = trace + n * lowest - 2 * tree.eps(size) * size
    return Certificate(bound, size, n * resolution)
