"""Where floating point cannot show a minimum, although no trial step lowers the cost."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax.solvers._problem import Problem, probe_step
from riemax.solvers._rounding import MARGIN, ULPS, Noise, nudged
from riemax.solvers._state import State
from riemax.solvers._tangent import TangentSpace
from riemax.solvers._termination.model import QuadraticModel

MOST_TRIALS = 64  # Along one direction: doubling a step, they span 19 orders of magnitude.


def survives_rounding(problem: Problem, state: State, noise: Noise, model: QuadraticModel) -> Array:
    """Whether the quadratic model says the same of the points that rounding confuses with x.

    At the edge of what floats can hold, the metric differs between them. Along a narrow curved
    valley they share a slope, and the curvature that would stop it is only that of the walls.
    """
    manifold, x, direction = problem.manifold, state.x, model.least_curved
    probe = tree.scramble_like(x)
    # A flat direction leans a little on the walls. On the floor, that adds nothing to its slope.
    to_floor = tree.scale(model.curvature <= 0, model.newton.step)

    def measure(seed: Array) -> Array:
        y = tree.where(seed == 0, x, nudged(x, ULPS, seed))
        length = manifold.norm(y, manifold.project(y, probe))
        offset = tree.add(tree.sub(x, y), to_floor)
        return jnp.stack([length, *problem._slope_and_curvature(y, direction, offset)])

    lengths, slopes, curvatures = lax.map(measure, jnp.arange(1 + ULPS)).T
    changes = lambda values, share: ~jnp.all(abs(values - values[0]) <= share * abs(values[0]))
    # What the slope could gain over the size of x.
    space = TangentSpace(manifold, x)
    gain = tree.divide(abs(slopes[0]) * space.extent(), space.safe_norm(direction))
    matters = gain > jnp.minimum(noise.bound, tree.eps(x) ** 0.5 * abs(state.value))
    in_valley = matters & ~changes(slopes, 1 / MARGIN) & changes(curvatures, 1 / 2)
    at_edge = changes(lengths, 1 / MARGIN) & (lengths[0] < jnp.inf)
    return ~(in_valley | at_edge) | (manifold.dim == 0)


class _Probing(NamedTuple):
    t: Array  # The next trial.
    rises: Array  # The last trials in a row that raised the cost.
    trials: Array


def depends_on_x(
    problem: Problem, state: State, noise: Noise, wanted: Array
) -> tuple[Array, Array]:
    """Whether the cost rises on both sides of x, at any distance. Also the evaluations taken.

    On a plateau it does not. For a cost of 0 one side will do, as for a loss that has vanished.
    """
    space, eps = TangentSpace(problem.manifold, state.x), tree.eps(state.x)
    if problem.manifold.dim == 0 or getattr(problem._function, "is_analytic", False):
        return jnp.array(True), jnp.zeros_like(state.steps)
    sides = jnp.where(abs(state.value) <= noise.bound, 0 if problem._is_nonnegative else 1, 2)

    sizes = jax.tree.map(lambda a: jnp.where(a == 0, 1, a), state.x)
    step = space.project(probe_step(sizes))

    def probe(old: _Probing) -> _Probing:
        y = space.retract(tree.scale(old.t, step))
        rose = ~(problem.cost(y) - state.value <= MARGIN * noise.typical)
        rises = jnp.where(rose & tree.all_finite(y), old.rises + 1, 0)
        return _Probing(old.t * jnp.where(old.t > 0, -1, -2 * MARGIN), rises, old.trials + 1)

    # A smooth minimum shows at about the square root of the precision.
    t = tree.divide(MARGIN * eps**0.5 * tree.largest(sizes), tree.largest(step))
    none = jnp.zeros_like(state.steps)
    unfinished = lambda p: wanted & (p.rises < sides) & (p.trials < MOST_TRIALS)
    last = lax.while_loop(unfinished, probe, _Probing(t, none, none))
    return last.rises >= sides, last.trials
