"""Rotation synchronisation, with a certificate of global optimality."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.sparse import BCOO
from jax.typing import ArrayLike

import riemax as rx
from riemax._core.analytic import analytic
from riemax.applications._duality import certify
from riemax.applications._inputs import (
    application,
    check_size,
    indices,
    key_or_default,
    real_array,
    weights_or_ones,
)
from riemax.applications._outcome import Outcome


class Synchronization(Outcome):
    rotations: Array
    value: Array
    gap: Array
    success: Array
    result: rx.Result


@application
def synchronize_rotations(
    edges: ArrayLike,
    measurements: ArrayLike,
    n: int,
    *,
    weights: ArrayLike | None = None,
    rank: int | None = None,
    key: Array | None = None,
    **options: Any,
) -> Synchronization:
    """Find n rotations R from noisy measurements of `R[i].T @ R[j]`, and certify the fit.

    It minimises the sum over edges of `weight * |R[i] @ measurement - R[j]|^2`. As in Rosen,
    Carlone, Bandeira and Leonard, *SE-Sync* (2019), the rotations get extra rows, which lets them
    slip out of local minima, and are then rounded. The gap comes from the dual problem and holds
    even if the solve fails, except with the small probability that `rx.btrs` allows a matrix-free
    certificate.

    Args:
        edges: A pair `(i, j)` in each row, counted from 0. They should form a connected graph.
        measurements: A d-by-d matrix for each edge.
        n: The number of rotations.
        weights: One for each edge, at least 0. By default 1.
        rank: The rows of a relaxed rotation; by default d + 2.
        key: For the start and the certificate. By default a fixed key.
        **options: For `rx.minimize`.

    Returns:
        `rotations`, of which the first is the identity; their cost, `value`; `gap`, the most by
        which that can exceed the global minimum; `success`, which says that the gap is closed;
        `result`. If `result` converged but the gap is open, try a higher rank. Under heavy noise no
        rank closes it.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> turn = jnp.array([[0.0, -1.0], [1.0, 0.0]])
        >>> edges, measurements = [[0, 1], [1, 2], [0, 2]], jnp.stack([turn, turn, turn @ turn])
        >>> sync = rx.applications.synchronize_rotations(edges, measurements, 3)
        >>> print(sync.success, jnp.allclose(sync.rotations[1], turn, atol=1e-3))
        True True
    """
    measurements = real_array("measurements", measurements, 3)
    count, d, dtype = len(measurements), measurements.shape[1], measurements.dtype
    if measurements.shape[2] != d:
        raise ValueError(f"measurements must be square matrices, got shape {measurements.shape}")
    check_size("n", n, least=2)
    rank = d + 2 if rank is None else rank
    check_size("rank", rank, least=d + 1)
    edges, edges_valid = indices("edges", edges, (count, 2), n)
    weights, weights_valid = weights_or_ones(weights, count, dtype)
    start_key, certificate_key = jax.random.split(key_or_default(key))

    laplacian = rx.as_operator(
        BCOO(_laplacian_entries(edges, measurements, weights), shape=(n * d, n * d))
    )
    manifold = rx.Power(rx.Stiefel(rank, d), n)
    result = rx.minimize(
        _cost, manifold, manifold.random_point(start_key, dtype), (laplacian,), **options
    )
    certificate = certify(laplacian, _stack(result.x), d, certificate_key)
    rotations, value = _round(result.x, edges, measurements, weights)
    gap = value - jnp.maximum(certificate.bound, 0)
    success = certificate.closes(gap, value, weights) & edges_valid & weights_valid
    return Synchronization(rotations, value, gap, success, result)


def _stack(frames: Array) -> Array:
    return frames.mT.reshape(-1, frames.shape[1])


@analytic
def _cost(frames: Array, laplacian: rx.Operator) -> Array:
    return laplacian.quadratic_form(_stack(frames))


@jax.jit
def _laplacian_entries(edges: Array, measurements: Array, weights: Array) -> tuple[Array, Array]:
    """The values and positions of the connection Laplacian, whose quadratic form is the cost."""
    (i, j), m, d = edges.T.astype(int), measurements, measurements.shape[1]
    identity = jnp.broadcast_to(jnp.eye(d, dtype=m.dtype), m.shape)
    blocks = weights[:, None, None] * jnp.stack([m @ m.mT, -m, -m.mT, identity])
    corners = d * jnp.array([[i, i], [i, j], [j, i], [j, j]]).mT
    positions = corners[:, :, None, None] + jnp.indices((d, d)).transpose(1, 2, 0)
    return blocks.ravel(), positions.reshape(-1, 2)


@jax.jit
def _round(frames: Array, edges: Array, measurements: Array, weights: Array) -> tuple[Array, Array]:
    """The rotations nearest to the frames as the first of them sees them, and their cost."""
    rotations = jax.vmap(rx.SpecialOrthogonal(frames.shape[2]).nearest)(frames[0].T @ frames)
    errors = rotations[edges[:, 0]] @ measurements - rotations[edges[:, 1]]
    return rotations, weights @ jnp.sum(errors**2, axis=(1, 2))
