"""Denoising by total variation, for signals and images with values on a manifold."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

import riemax as rx
from riemax._jax.compilation import jit
from riemax.applications._inputs import application, real_array, require, stacked_points
from riemax.applications._outcome import Outcome

_STRETCHES = 3  # The step size suits a signal with this many level stretches.


class Denoised(Outcome):
    signal: Any
    value: Array
    success: Array
    result: rx.Result


@application
def denoise(manifold: rx.Manifold, signal: Any, weight: ArrayLike, **options: Any) -> Denoised:
    """Remove noise and keep jumps. It needs `exp` and `log`.

    It minimises `sum(dist(x_i, signal_i)^2) / 2 + weight * sum(dist(x_i, x_j))`, where the second
    sum is over neighbours along each axis. The method takes proximal steps for the pairs in turn:
    Weinmann, Demaret and Storath, *Total variation regularization for manifold-valued data* (2014).
    As in Dykstra's method, each pair first undoes its last step, so the steps need not shrink.

    On a manifold without positive curvature the minimum is unique. Elsewhere it is a local one.

    Args:
        manifold: Where the values live.
        signal: Points stacked along leading axes: one for a signal, two for an image.
        weight: A distance of at least 0. Jumps that are small beside it vanish.
        **options: For `rx.find_zero`, which runs the cycles until they change nothing.

    Returns:
        The denoised `signal`; the minimum `value`; `success`; `result`.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> noisy = jnp.array([0.1, -0.1, 5.1, 4.9])
        >>> clean = rx.applications.denoise(rx.Euclidean(), noisy, 0.5).signal
        >>> print(jnp.array_str(clean, precision=2))
        [0.25 0.25 4.75 4.75]
    """
    signal, grid, valid = stacked_points("signal", manifold, signal)
    flat = jax.tree.map(lambda a: a.reshape(-1, *a.shape[len(grid) :]), signal)
    weight = real_array("weight", weight, 0).astype(jax.tree.leaves(flat)[0].real.dtype)
    valid &= require(weight >= 0, f"weight must be at least 0, got {weight}")
    size = _step_size(*jax.lax.stop_gradient((manifold, flat, weight)), max(grid))
    problem = _Problem(manifold, flat, weight, _matchings(grid), size)

    # The unknowns are the points, and the last step of each point in each matching.
    steps = jax.tree.map(lambda a: jnp.zeros((len(problem.partners), *a.shape), a.dtype), flat)
    of_steps = jax.tree.map(lambda a: rx.Euclidean(*a.shape, dtype=a.dtype), steps)
    space = rx.Product((rx.Power(manifold, math.prod(grid)), of_steps))
    rtol = float(jnp.finfo(weight.dtype).eps) ** 0.7
    options = {"solver": _Cycles(max(grid)), "rtol": rtol, **options}
    result = rx.find_zero(_change_in_a_cycle, space, (flat, steps), (problem,), **options)
    clean = jax.tree.map(lambda a, like: a.reshape(like.shape), result.x[0], signal)
    return Denoised(clean, _objective(result.x[0], problem), result.success & valid, result)


class _Problem(NamedTuple):
    manifold: rx.Manifold
    signal: Any
    weight: Array
    partners: Any
    step_size: Array


class _Cycles(rx.Solver):
    """A step takes as many cycles as news needs to cross the signal: two points in each."""

    length: int

    solves = "find_zero"

    def move(self, problem: Any, state: rx.State, tol: Array) -> rx.Move:
        def cycle(_: Array, state: rx.State) -> rx.State:
            there = problem.evaluate(problem.manifold.retract(state.x, state.grad))
            return state._replace(**there._asdict())

        cycles = -(-self.length // 2)
        return rx.Move(jax.lax.fori_loop(0, cycles, cycle, state), cost_evals=cycles)


def _matchings(grid: tuple[int, ...]) -> np.ndarray:
    """Sets of disjoint pairs of neighbours, as each point's partner. One without any has itself."""
    points, matchings = np.arange(math.prod(grid), dtype="int32").reshape(grid), []
    for axis, length in enumerate(grid):
        for first in (0, 1):
            lefts = np.arange(first, length - 1, 2)
            left, right = points.take(lefts, axis), points.take(lefts + 1, axis)
            partner = points.ravel().copy()
            partner[left], partner[right] = right, left
            matchings.append(partner)
    return np.stack(matchings)


@jit
def _step_size(manifold: rx.Manifold, signal: Any, weight: Array, length: int) -> Array:
    """A level stretch of n points settles fastest with about pi / n.

    A step must also be short beside the spread of the signal, to stay where `log` undoes `exp`.
    """
    spread = manifold.norm(signal, manifold.log(signal, _at(signal, 0))).max()
    short = jnp.fmax(spread / (16 * weight), 1 / length)
    return jnp.minimum(jnp.minimum(_STRETCHES * jnp.pi / length, short), 1 / 4).astype(weight.dtype)


def _change_in_a_cycle(unknowns: Any, problem: _Problem) -> Any:
    """At a zero, the steps follow subgradients of the distances, and balance the data's pull."""
    (start, steps), manifold, size = unknowns, problem.manifold, problem.step_size

    def step_in_pairs(x: Any, matching: tuple[Any, Array]) -> tuple[Any, Any]:
        last_step, partner = matching
        y = manifold.exp(x, _scaled(-1, manifold.project(x, last_step)))
        # Both points move by the same length towards each other, and no further than they meet.
        toward = manifold.log(y, _at(y, partner))
        distance, length = manifold.norm(y, toward), size * problem.weight
        meet = distance <= 2 * length
        share = jnp.where(meet, 1 / 2, length / jnp.where(meet, 1, distance))
        x = manifold.exp(y, jax.vmap(_scaled)(share, toward))
        return x, _scaled(-1, manifold.log(x, y))

    to_data = manifold.log(start, problem.signal)
    pull = jax.tree.map(lambda a, last: size * a + last.sum(0), to_data, steps)
    x = manifold.exp(start, manifold.project(start, pull))
    x, new_steps = jax.lax.scan(step_in_pairs, x, (steps, problem.partners))
    return manifold.log(start, x), jax.tree.map(jnp.subtract, new_steps, steps)


@jit
def _objective(x: Any, problem: _Problem) -> Array:
    manifold = problem.manifold
    to_data = manifold.log(x, problem.signal)
    jumps = manifold.norm(x, manifold.log(x, _at(x, problem.partners)))  # Each is there twice.
    return (manifold.inner(x, to_data, to_data).sum() + problem.weight * jumps.sum()) / 2


def _at(points: Any, index: Any) -> Any:
    return jax.tree.map(lambda a: a[index], points)


def _scaled(factor: Any, v: Any) -> Any:
    return jax.tree.map(lambda a: factor * a, v)
