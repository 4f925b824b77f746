"""The polar factor of orthonormal columns plus a step, from matrix products alone.

With `a'a = I + E`, the factor is `a (I + E)^(-1/2)`. Five terms of that binomial series make a
Newton-Schulz iteration of fifth order. For a short step one iteration is enough, as in Javaloy and
Vergari, An embarrassingly simple way to optimize orthogonal matrices at scale (2026). Further ones
work on the small matrix E.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core.tree import dot, eps, norm, safe_sqrt
from riemax._jax.compilation import precise
from riemax._jax.control import by_platform
from riemax._linalg.matrix import eye_like
from riemax._linalg.narrow_product import adjoint_times, times

# Of a step's spectral norm, squared. It turns a column by 70 degrees, and the Gram matrix
# magnifies rounding by less than a digit.
_LONGEST = 8
_REACH = 1 / 3  # The largest eigenvalue of E with which the series starts.
_MOST_ITERATIONS = 12  # For a step that rounding has made anything but tangent.
_WORTH_A_WAIT = 256  # Columns. On a GPU, idle iterations with more would outlast a wait.


class _Excess(NamedTuple):
    """A Gram matrix less the identity."""

    e: Array
    square: Array
    bound: Array  # On the spectral norm of e.

    @classmethod
    def of(cls, gram: Array) -> "_Excess":
        e = gram - eye_like(gram)
        square = times(e, e)
        return cls(e, square, safe_sqrt(norm(square)))

    @property
    def is_small(self) -> Array:
        """Whether the series is exact to rounding."""
        return ~(self.bound**5 / 2 > eps(self.e))

    def inverse_root(self) -> Array:
        identity = eye_like(self.e)
        rest = 3 / 8 * identity - 5 / 16 * self.e + 35 / 128 * self.square
        return identity + (times(self.square, rest) - self.e / 2)

    def over(self, c: Array) -> "_Excess":
        """For the Gram matrix divided by c. The bound stays."""
        shift = (c - 1) * eye_like(self.e)
        square = self.square - (c - 1) * (2 * self.e - shift)
        return _Excess((self.e - shift) / c, square / c**2, self.bound)


@jax.custom_jvp
def polar_after_step(x: Array, v: Array) -> Array:
    """The polar factor of `x + v`, for a tangent v. A very long v is first shortened."""
    as_needed, fixed = (functools.partial(_polar, as_needed=flag) for flag in (True, False))
    return as_needed(x, v) if x.shape[1] > _WORTH_A_WAIT else by_platform(as_needed, fixed, x, v)


@polar_after_step.defjvp
def _polar_after_step_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return jax.jvp(lambda x, v: _polar(x, v, as_needed=False), primals, tangents)


@precise
def _polar(x: Array, v: Array, as_needed: bool) -> Array:
    def repeat(update: Callable[[Any], Any], state: Any, done: Any, enough: int, most: int) -> Any:
        if not as_needed:
            return lax.fori_loop(0, enough, lambda _, state: update(state), state, unroll=True)
        unfinished = lambda loop: ~done(loop[0]) & (loop[1] < most)
        trip = lambda loop: (update(loop[0]), loop[1] + 1)
        return lax.while_loop(unfinished, trip, (state, 0))[0]

    def shortened(square: Array, v: Array) -> tuple[Array, Array, _Excess]:
        v = v * lax.rsqrt(jnp.maximum(square / _LONGEST, 1))
        return v, x + v, _Excess.of(adjoint_times(x + v, x + v))

    # The mean square of the columns bounds the spectral norm from below, and then E from above.
    first = shortened(dot(v, v) / v.shape[1], v)
    shorten = lambda state: shortened(state[2].bound, state[0])
    _, a, excess = repeat(shorten, first, lambda state: ~(state[2].bound > _LONGEST), 1, 1)

    def iterate(state: tuple[_Excess, Array, Array]) -> tuple[_Excess, Array, Array]:
        old, factor, product = state
        new = _Excess.of(times(factor, factor + times(old.e, factor)))
        factor = new.inverse_root()
        return new, factor, times(product, factor)

    scale = jnp.maximum((1 + lax.stop_gradient(excess.bound)) / (1 + _REACH), 1)
    excess = excess.over(scale)
    factor = excess.inverse_root()
    enough = 2 if eps(x) > 1e-11 else 3  # The longest step has that error after two.
    state = excess, factor, factor * lax.rsqrt(scale)
    product = repeat(iterate, state, lambda s: s[0].is_small, enough, _MOST_ITERATIONS)[2]
    return a + times(a, product - eye_like(product))
