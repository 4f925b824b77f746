"""A convex quadratic on the unit simplex, by an active-set method.

Nocedal and Wright, Numerical Optimization, algorithm 16.3.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._jax.compilation import precise
from riemax._linalg import lapack
from riemax.solvers._rounding import ULPS


class _Iteration(NamedTuple):
    weights: Array
    free: Array  # The entries that may be positive.
    done: Array
    iterations: Array


@precise
def minimize_on_simplex(gram: Array, linear: Array, start: Array) -> Array:
    """The w >= 0 with sum 1 that minimises `w' gram w / 2 + linear' w`, from a feasible start."""
    size, eps = len(start), tree.eps(start)
    lengths = jnp.sqrt(jnp.diagonal(gram))
    scales = 1 / jnp.maximum(lengths, eps * lengths.max() + jnp.finfo(gram.dtype).tiny ** 0.25)
    # Along a direction without curvature, this makes the step long enough to reach a face.
    balanced = scales[:, None] * gram * scales + ULPS * eps * jnp.eye(size, dtype=gram.dtype)

    def step_on_face(gradient: Array, free: Array) -> Array:
        border = jnp.where(free, scales, 0)
        border /= border.max()
        inner = jnp.where(free[:, None] & free, balanced, jnp.eye(size, dtype=gram.dtype))
        matrix = jnp.block([[inner, border[:, None]], [border, jnp.zeros(1, gram.dtype)]])
        right_side = jnp.pad(jnp.where(free, -scales * gradient, 0), (0, 1))
        return scales * lapack.solve(matrix, right_side)[:size]

    def reduced_gradient(weights: Array) -> Array:
        gradient = gram @ weights + linear
        return gradient - weights @ gradient

    def iterate(old: _Iteration) -> _Iteration:
        step = step_on_face(reduced_gradient(old.weights), old.free)
        room = jnp.where(old.free & (step < 0), old.weights / -step, jnp.inf)
        blocked = room.min() < 1
        free = old.free & ~(blocked & (room == room.min()))
        weights = jnp.where(free, jnp.maximum(old.weights + room.min(initial=1) * step, 0), 0)
        weights /= weights.sum()

        rounding = ULPS * eps * (lengths + weights @ lengths) * (weights @ lengths)
        gains = jnp.where(free, 0, -reduced_gradient(weights) - rounding)
        enters = ~blocked & (gains > 0) & (jnp.arange(size) == jnp.argmax(gains))
        sound = jnp.isfinite(weights).all()
        done = ~sound | ~(blocked | enters.any())
        return _Iteration(
            jnp.where(sound, weights, old.weights), free | enters, done, old.iterations + 1
        )

    first = _Iteration(start, start > 0, jnp.array(False), jnp.int32(0))
    return lax.while_loop(lambda i: ~i.done & (i.iterations < 4 * size), iterate, first).weights
