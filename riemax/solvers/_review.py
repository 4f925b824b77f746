"""The last step of a minimisation: see if the cost falls along Newton's step or a direction of negative curvature.

Neither depends on the units of the cost or of the variables. Nocedal and Wright, Numerical Optimization, sections 3.4
and 7.1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.status import Status, first_status
from riemax._core.tree import Tree
from riemax.solvers._curvature import QuadraticModel, quadratic_model
from riemax.solvers._linear import THOROUGH_SWEEPS, TangentSpace
from riemax.solvers._problem import Problem, extent
from riemax.solvers._rounding import MARGIN, ULPS, Noise
from riemax.solvers._solver import Move, Solver, State, current

_MOST_TRIALS = 64  # Along one direction: the step then spans 19 orders of magnitude.
_SUFFICIENT = 1e-4  # The least share of the decrease that the slope promises: Armijo's condition.
_LEAST_PRODUCTS = 200  # For Newton's step, which may take as many as the solve has so far.


class _Ray(NamedTuple):
    """Steps `t direction`, for which the cost might fall by `-t slope - t^2 curvature / 2`."""

    direction: Tree
    slope: Array
    curvature: Array
    shrink: Array  # The factor of t after a failure. If it is negative, both ways are tried.


class _Search(NamedTuple):
    t: Array  # The next trial.
    x: Tree  # The lowest point, if the cost has fallen; else the first.
    decrease: Array  # Of the cost at x.
    fell: Array
    rose: Array  # Whether the last trial raised the cost by more than its rounding.
    done: Array
    trials: Array


def _search(problem: Problem, state: State, ray: _Ray, noise: Array, skip: Array) -> _Search:
    """By values alone: shorten the step until the cost falls by more than `noise`, or lengthen it while it falls."""

    def attempt(s: _Search) -> _Search:
        x = problem.manifold.retract(state.x, tree.scale(s.t, ray.direction))
        decrease = state.value - problem.cost(x)
        enough = jnp.maximum(noise, -_SUFFICIENT * jnp.clip(s.t, 0, 1) * ray.slope)
        best = (decrease > jnp.where(s.fell, s.decrease, enough)) & (decrease < jnp.inf)
        t = jnp.where(best, 2 * s.t + 1, ray.shrink * s.t)
        rose = ~(decrease >= -MARGIN * noise)
        # On a plateau the model sees nothing, but between a level step and one that rises there may be a dip.
        hopeless = ~(abs(t * ray.slope) - t**2 * ray.curvature / 2 > noise) & ~rose & ~s.rose
        done = jnp.where(best, abs(s.t) < 1, s.fell | hopeless)
        x, decrease = tree.where(best | (s.trials == 0), (x, decrease), (s.x, s.decrease))
        return _Search(t, x, decrease, s.fell | best, rose, done, s.trials + 1)

    first = _Search(
        jnp.ones_like(state.value), state.x, jnp.zeros_like(state.value), skip & False, skip, skip, jnp.int32(0)
    )
    return lax.while_loop(lambda s: ~s.done & (s.trials < _MOST_TRIALS), attempt, first)


def _rays(space: TangentSpace, state: State, model: QuadraticModel, noise: Noise) -> _Ray:
    """Three rays, stacked: Newton's step, the escape, and a leap in the same direction.

    The escape is as long as x, or long enough for its curvature to change the whole cost. The leap is for a valley too
    flat for the Hessian to show: it is long enough for its slope to show in the cost.
    """
    eps = tree.eps(state.x)
    for_the_cost = jnp.where(model.curvature < -(eps**0.5), jnp.sqrt(noise.typical / eps / -model.curvature), 0)
    for_the_point = tree.divide(extent(*space), space.safe_norm(model.escape))
    length = jnp.clip(for_the_cost, for_the_point, 2.0 ** (_MOST_TRIALS // 2) * for_the_point)
    slope = space.inner(state.grad, model.escape)
    downhill = tree.scale(jnp.where(slope > 0, -1, 1), space.project(model.escape))
    leap = tree.divide(MARGIN * noise.bound, abs(slope))
    leap = jnp.where(leap > length, leap, 0)

    scalars = lambda *values: (jnp.asarray(a, state.value.dtype) for a in values)
    rays = (
        _Ray(space.project(model.newton), *scalars(-2 * model.decrement, 0, 1 / 4)),
        _Ray(tree.scale(length, downhill), *scalars(-length * abs(slope), length * model.curvature * length, -1 / 2)),
        _Ray(tree.scale(leap, downhill), *scalars(-leap * abs(slope), 0, 1 / 4)),
    )
    return jax.tree.map(lambda *each: jnp.stack(each), *rays)


def review(solver: Solver, problem: Problem, state: State, noise: Noise, small_gradient: Array) -> Move:
    """Move on if the cost can still fall. If not, say whether x is a minimiser or the solve has stalled."""
    space = TangentSpace(problem.manifold, state.x)
    # The second term ends the approach to a minimum of 0 at x = 0, where every scale looks like the last.
    negligible = noise.typical + tree.eps(state.x) ** 2 * noise.bound
    grad, hessian = problem.second_order(current(state))
    budget = jnp.minimum(jnp.maximum(state.steps + state.hess_evals, _LEAST_PRODUCTS), space.budget(THOROUGH_SWEEPS))
    model = quadratic_model(space, grad, hessian, negligible, budget, solver._preconditioner_at(space))

    def try_ray(fell: Array, ray: _Ray) -> tuple[Array, _Search]:
        search = _search(problem, state, ray, negligible, skip=fell | (tree.largest(ray.direction) == 0))
        return fell | search.fell, search

    rays = _rays(space, state._replace(grad=grad), model, noise._replace(typical=negligible))
    _, searches = lax.scan(try_ray, jnp.array(False), rays)
    newton, escape, leap = (jax.tree.map(lambda a, i=i: a[i], searches) for i in range(3))
    # A leap may land where rounding is far worse, and the cost is lower by chance.
    landing = state._replace(x=leap.x, value=state.value - leap.decrease)
    leapt = leap.fell & (leap.decrease > ULPS * problem.noise_if(leap.fell, landing).typical)
    fell = newton.fell | escape.fell | leapt
    new = problem.evaluate(tree.where(leapt, leap.x, tree.where(escape.fell, escape.x, newton.x)))

    # Where the Hessian is all rounding, the decrement means nothing, but the cost is seen to be level.
    level = abs(newton.decrease) <= noise.bound
    # That shows nothing if the retraction stopped short, at the edge of what the precision can hold.
    taken = tree.largest(tree.sub(newton.x, state.x)) >= tree.largest(model.newton) / MARGIN
    stationary = (model.decrement <= MARGIN * negligible) | (level & taken)
    stationary &= small_gradient | (model.flat_decrement <= MARGIN * negligible)
    status = first_status((fell, Status.RUNNING), (stationary, Status.CONVERGED), otherwise=Status.STALLED)
    # The cost cannot see the last Newton step, which still doubles the digits of x.
    sharper = level & (new.grad_norm < state.grad_norm)
    to = tree.where(fell | sharper, new, current(state))
    memory = tree.where(fell, solver._init(problem, to), state.memory)
    decrease = jnp.maximum(state.value - to.value, 0)
    return Move(to, memory, 1 + searches.trials.sum(dtype="int32"), model.products, status, decrease)
