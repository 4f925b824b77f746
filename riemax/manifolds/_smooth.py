"""Functions of a length, written in its square so that their derivatives are right at zero.

A negative square stands for an imaginary length, and gives the hyperbolic function. So one formula
serves for every curvature.
"""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array

# Below this square, the series here reach float64 rounding; above it, closed forms and their
# derivatives are accurate.
_SERIES_BELOW = 0.01
_COSH = [1 / math.factorial(2 * k) for k in range(5)]
_SINH = [1 / math.factorial(2 * k + 1) for k in range(5)]
_TAN = [1, 1 / 3, 2 / 15, 17 / 315, 62 / 2835, 1382 / 155925, 21844 / 6081075]
_ATANH = [1 / (2 * k + 1) for k in range(8)]
_ASIN = [math.comb(2 * k, k) / 4**k * term for k, term in enumerate(_ATANH)]

Function = Callable[[Array], Array]


def _series(coefficients: Sequence[float], square: Array) -> Array:
    value = jnp.full_like(square, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = coefficient + square * value
    return value


def _even(closed: Function, coefficients: Sequence[float], sign: int, square: Array) -> Array:
    small = square < _SERIES_BELOW
    near = _series(coefficients, sign * jnp.where(small, square, 0))
    return jnp.where(small, near, closed(jnp.sqrt(jnp.where(small, 1, square))))


def _ratio_of_either_sign(
    circular: Function, hyperbolic: Function, coefficients: Sequence[float], square: Array
) -> Array:
    """`circular(t) / t`. Where a closed form is not needed, it gets a harmless argument."""
    small, positive = abs(square) < _SERIES_BELOW, square > 0
    t = jnp.sqrt(jnp.where(small, _SERIES_BELOW, abs(square)))
    far = jnp.where(positive, circular(jnp.where(positive, t, 0)), hyperbolic(t)) / t
    return jnp.where(small, _series(coefficients, jnp.where(small, square, 0)), far)


def cos_sinc(square: Array) -> tuple[Array, Array]:
    """cos(t) and sin(t) / t, from t^2 >= 0."""
    return _even(jnp.cos, _COSH, -1, square), _even(lambda t: jnp.sin(t) / t, _SINH, -1, square)


def cosh(square: Array) -> Array:
    """cosh(t), from t^2 >= 0."""
    return _even(jnp.cosh, _COSH, 1, square)


def sinhc(square: Array) -> Array:
    """sinh(t) / t, from t^2 >= 0."""
    return _even(lambda t: jnp.sinh(t) / t, _SINH, 1, square)


def tanhc(square: Array) -> Array:
    """tanh(t) / t, from t^2 >= 0."""
    return _even(lambda t: jnp.tanh(t) / t, _TAN, -1, square)


def asinhc(square: Array) -> Array:
    """asinh(t) / t, from t^2 >= 0."""
    return _even(lambda t: jnp.arcsinh(t) / t, _ASIN, -1, square)


def tanc(square: Array) -> Array:
    """tan(t) / t, from t^2 of either sign."""
    return _ratio_of_either_sign(jnp.tan, jnp.tanh, _TAN, square)


def asinc(square: Array, cosine: Array) -> Array:
    """asin(t) / t, from t^2 of either sign. `cosine` is `sqrt(1 - t^2)`, free of cancellation."""
    return _ratio_of_either_sign(lambda t: jnp.arctan2(t, cosine), jnp.arcsinh, _ASIN, square)


def atan2c(square: Array, c: Array) -> Array:
    """atan2(s, c) / s, from s^2. Singular only where s = 0 and c <= 0."""
    small = (c > 0) & (square < _SERIES_BELOW * c * c)
    near_c, s = jnp.where(small, c, 1), jnp.sqrt(jnp.where(small, 1, square))
    return jnp.where(small, _series(_ATANH, -square / near_c**2) / near_c, jnp.arctan2(s, c) / s)


def distance(square: Array) -> Array:
    """A distance from its square. Squared again, it has its Hessian even between equal points.

    The chain rule cannot do that through an exact zero, so the least result is 3e-16 in float32 and
    1e-146 in float64.
    """
    limits = jnp.finfo(square.dtype)
    return jnp.sqrt(square + float(limits.tiny) / float(limits.eps))
