"""The rounding error of a cost, measured at the point where it matters.

The error is called noise, as in Moré and Wild, Estimating computational noise (2011).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.tree import Tree

ULPS = 4  # What rounding typically does to a result of several operations.
MARGIN = 8  # From a typical error, or the largest of a few, to a bound.


class Noise(NamedTuple):
    """How much rounding changes a cost near a point.

    Attributes:
        typical: The change when each entry of x moves by a few of its ulps.
        bound: A bound on the error. It allows for terms that cancel although x is near 0, as in
            `exp(x) - 1`.
    """

    typical: Array
    bound: Array


def least_noise(value: Array) -> Array:
    """A bound on the rounding error of a cost in which nothing cancels."""
    return MARGIN * ULPS * tree.eps(value) * abs(value)


def nudged(x: Tree, ulps: Any, seed: Any = 0, floor: Any = 0) -> Tree:
    """x with each entry moved at random by about this many ulps of its size plus `floor`.

    Most entries grow together, or shrink together, so that a sum over them changes too.
    """
    drift = seed % 2 - 0.5

    def move(a: Array, noise: Array) -> Array:
        size = a + jnp.where(a.real < 0, -floor, floor)
        return a + (size * (ulps * tree.eps(a) * (noise + drift))).astype(a.dtype)

    return jax.tree.map(move, x, tree.scramble_like(x, seed))


class _Probing(NamedTuple):
    ulps: Array  # How far the next probe goes.
    largest: Array  # Of the changes of the cost.
    changes: Array  # The probes that changed the cost.
    probes: Array


def measure_noise(cost: Callable[[Tree], Array], x: Tree, value: Array, limit: Array) -> Noise:
    """Evaluate the cost a few ulps away from x.

    `limit` is the most that terms which cancel near 0 can explain.
    """
    eps = tree.eps((x, value))

    def largest_change(floor: Array) -> Array:
        def probe(p: _Probing) -> _Probing:
            change = abs(cost(nudged(x, p.ulps, p.probes, floor)) - value)
            return _Probing(
                # A rounded cost is a staircase. If it has not changed, the next stair is further.
                ulps=jnp.where(change == 0, 2 * p.ulps, p.ulps),
                largest=jnp.where(jnp.isfinite(change), jnp.maximum(p.largest, change), p.largest),
                changes=p.changes + (change != 0),
                probes=p.probes + 1,
            )

        def unfinished(p: _Probing) -> Array:
            return (p.changes < ULPS) & (p.ulps <= eps**-0.5)

        none = jnp.zeros((), "int32")
        first = _Probing(jnp.full_like(value, ULPS), jnp.zeros_like(value), none, none)
        return lax.while_loop(unfinished, probe, first).largest

    relative, absolute = lax.map(largest_change, jnp.arange(2, dtype=value.dtype))
    typical = relative + ULPS * eps * abs(value)
    from_cancelling = jnp.minimum(MARGIN * absolute, limit)
    return Noise(typical, jnp.maximum(MARGIN * typical, from_cancelling))
