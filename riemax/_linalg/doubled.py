"""Sums and matrix products in twice the working precision, from operations in that precision.

Ozaki, Ogita, Oishi and Rump, Error-free transformations of matrix multiplication by using fast
routines of matrix multiplication and its applications (2012).
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemax._linalg.matrix import power_of_two, sym


class Doubled(NamedTuple):
    """The number `high + low`."""

    high: Array
    low: Array

    @classmethod
    def sum(cls, a: Array, b: Array) -> "Doubled":
        """Exactly, by Knuth's method."""
        high = a + b
        from_b = high - a
        return cls(high, (a - (high - from_b)) + (b - from_b))


def _product(a: Array, b: Array) -> Doubled:
    """`a @ b`, to the square of the machine epsilon times the sizes of the row and the column.

    The digits of each factor are cut into slices, so short that their products do not round.
    """
    digits = jnp.finfo(a.dtype).nmant + 1
    bits = (digits - math.ceil(math.log2(len(b)))) // 2 + 1
    count = -(-2 * digits // bits)
    rows, columns = (4 * power_of_two(abs(m).max(i, keepdims=True)) for m, i in ((a, 1), (b, 0)))
    a, b = a / rows, b / columns

    def part(m: Array, scale: Array) -> Array:
        rounded = lambda scale: jnp.round(m * scale) / scale
        return rounded(scale * 2.0**bits) - rounded(scale)

    def add(total: Doubled, scales: Array) -> tuple[Doubled, None]:
        high, low = Doubled.sum(total.high, part(a, scales[0]) @ part(b, scales[1]))
        return Doubled(high, total.low + low), None

    pairs = np.array([(i, j) for i in range(count) for j in range(count - i)])
    zero = jnp.zeros((len(a), b.shape[1]), a.dtype)
    total, _ = lax.scan(add, Doubled(zero, zero), jnp.asarray(2.0 ** (bits * pairs), a.dtype))
    return Doubled(*(rows * half * columns for half in Doubled.sum(*total)))


def doubled_congruence(a: Doubled, b: Array, x: Array, scales: Array) -> tuple[Array, Array]:
    """`X'AX` and `X'b`, rounded only at the end. The scales are powers of 2 that even out A."""
    x = x * scales[:, None]

    def multiply(old: Doubled, _: None) -> tuple[Doubled, Array]:
        """The transpose of a matrix, times X. b rides along as one more row."""
        high, low = _product(jnp.vstack([old.high.T, b / scales]), x)
        return Doubled.sum(high[:-1], low[:-1] + old.low.T @ x), high[-1]

    even = Doubled(*(half / scales[:, None] / scales for half in a))
    found, images = lax.scan(multiply, even, length=2)
    return sym(found.high), images[0]
