"""The rounding error of a cost, measured at the point where it matters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.tree import Tree

ULPS = 4  # What rounding typically does to a result of several operations.
MARGIN = 8  # From a typical error, or the largest of a few, to a bound.
PROBES = 8  # Random vectors for an estimate of size: one alone is too often small by chance.


class Noise(NamedTuple):
    """How much rounding changes a cost near a point.

    Attributes:
        typical: The change when each entry of x moves by a few of its ulps.
        bound: A bound on the error. It allows for terms that cancel although x is near 0, as in `exp(x) - 1`.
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
    ulps: Array
    largest: Array
    changes: Array
    probes: Array


def measure_noise(cost: Callable[[Tree], Array], x: Tree, value: Array, limit: Array, ulps: float) -> Noise:
    """Evaluate the cost about `ulps` away from x. `limit` is the most that terms which cancel near 0 can explain."""
    eps = tree.eps((x, value))

    def largest_change(floor: Array) -> Array:
        def probe(p: _Probing) -> _Probing:
            change = abs(cost(nudged(x, p.ulps, p.probes, floor)) - value)
            largest = jnp.where(jnp.isfinite(change), jnp.maximum(p.largest, change), p.largest)
            # A cost that has not changed sits on a stair of its rounding: look further for the next.
            return _Probing(
                jnp.where(change == 0, 2 * p.ulps, p.ulps), largest, p.changes + (change != 0), p.probes + 1
            )

        going = lambda p: (p.changes < ULPS) & (p.ulps <= max(ulps, eps**-0.5))
        none = jnp.zeros((), "int32")
        return lax.while_loop(
            going, probe, _Probing(jnp.full_like(value, ulps), jnp.zeros_like(value), none, none)
        ).largest

    relative, absolute = lax.map(largest_change, jnp.arange(2, dtype=value.dtype))
    typical = relative + ULPS * eps * abs(value)
    return Noise(typical, jnp.maximum(MARGIN * typical, jnp.minimum(MARGIN * absolute, limit)))
