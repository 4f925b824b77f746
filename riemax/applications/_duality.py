"""The dual certificate of `min tr(Y'AY)` over stacks Y of d-by-r blocks with orthonormal rows."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

import riemax as rx

# The largest gap that counts as closed, relative to the size of the cost's terms, by the bytes in a
# number.
_TOLERANCE = {4: 2e-5, 8: 1e-8}


class Certificate(NamedTuple):
    """`bound` is below the minimum for every r, and so below the semidefinite relaxation's."""

    bound: Array
    tolerance: Array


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
    multipliers = (blocks + blocks.mT) / 2
    slack = lambda v: a @ v - jnp.sum(multipliers * v.reshape(-1, 1, d), axis=2).ravel()
    probe_key, lanczos_key = jax.random.split(key)
    size = n**0.5 * jnp.linalg.norm(a @ jax.random.normal(probe_key, (n,), y.dtype))
    # Without a linear term, the multiplier is the lowest eigenvalue, or above it by at most half
    # the gap.
    lowest = rx.btrs(slack, jnp.zeros(n, y.dtype), key=lanczos_key)
    bound = jnp.einsum("nii->", multipliers) + n * (lowest.multiplier - lowest.gap / 2)
    # No solve can close this part of the gap.
    resolution = jnp.where(lowest.success, n * lowest.gap / 2, 0)
    return Certificate(bound, _TOLERANCE[y.dtype.itemsize] * size + resolution)
