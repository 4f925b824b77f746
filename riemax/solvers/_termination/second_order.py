"""The last step of a minimisation: see whether the cost can still fall.

It tries Newton's step and a direction of negative curvature. Neither depends on the units of the
cost or of the variables. Nocedal and Wright, Numerical Optimization, sections 3.4 and 7.1.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.status import Status, first_status
from riemax._core.tree import Tree
from riemax._jax.control import compute_if
from riemax.solvers._coordinates import FEW_UNKNOWNS
from riemax.solvers._problem import Problem
from riemax.solvers._rounding import MARGIN, ULPS, Noise
from riemax.solvers._state import Iterate, State, current
from riemax.solvers._tangent import Linear, TangentSpace
from riemax.solvers._termination.by_conjugate_gradients import model_by_conjugate_gradients
from riemax.solvers._termination.by_eigenvectors import model_by_eigenvectors
from riemax.solvers._termination.evidence import MOST_TRIALS, survives_rounding
from riemax.solvers._termination.model import QuadraticModel

_SUFFICIENT = 1e-4  # The least share of the decrease that the slope promises: Armijo's condition.
LEAST_PRODUCTS = 200  # A useful Newton step may take these, or as many as the solve has so far.


class Verdict(NamedTuple):
    to: Iterate
    status: Array  # `RUNNING` if the cost has fallen.
    cost_evals: Array
    hess_evals: Array


def second_order_test(
    problem: Problem,
    state: State,
    noise: Noise,
    small_gradient: Array,
    preconditioner_at: Callable[[TangentSpace], Linear | None],
) -> Verdict:
    """Move on if the cost can fall. If not, say whether x is a minimiser or the solve stalled."""
    space = TangentSpace(problem.manifold, state.x)
    # The second term ends the approach to a minimum of 0 at x = 0, where all scales look alike.
    negligible = noise.typical + tree.eps(state.x) ** 2 * noise.bound

    grad, model = _model(problem, state, negligible, preconditioner_at(space))
    model, evals = problem._refine_model(state, model, negligible)

    rays = _rays(space, grad, model, noise._replace(typical=negligible), state.value.dtype)
    searches = _search_along(problem, state, rays, negligible)
    newton, others = tree.index(searches, 0), tree.index(searches, slice(1, None))
    # A long step may land where rounding is far worse, and the cost is lower by chance.
    far = tree.index(others, jnp.argmax(jnp.where(others.fell, others.decrease, 0)))
    landing = state._replace(x=far.x, value=state.value - far.decrease)
    noise_there = problem._noise_if(far.fell, landing).typical
    far_fell = far.fell & (far.decrease > ULPS * noise_there)
    x = tree.where(far_fell, far.x, newton.x)
    new = problem.evaluate(x)
    # With its gradient the cost may round otherwise. A fall that is gone then would recur forever.
    fell = (newton.fell | far_fell) & ~(new.value >= state.value)

    # Where the Hessian is all rounding, the decrement means nothing, but the cost is seen to be
    # level. That counts unless the retraction stopped short, at the edge of what floats can hold.
    level = abs(newton.decrease) <= noise.bound
    step, decrement = model.newton
    whole_step = tree.largest(tree.sub(newton.x, state.x)) >= tree.largest(step) / MARGIN
    no_gain_where_curved = (decrement <= MARGIN * negligible) | (level & whole_step)
    no_gain_where_flat = small_gradient | (model.flat_decrement <= MARGIN * negligible)

    # The cost cannot see the last Newton step, which still doubles the digits of x.
    sharper = level & (new.grad_norm < state.grad_norm)
    sharper, no_gain_where_curved = problem._confirm(
        state, new, step, sharper, no_gain_where_curved
    )

    is_minimum = ~fell & no_gain_where_curved & no_gain_where_flat & model.is_settled
    survives = lambda x: survives_rounding(problem, state._replace(x=x), noise, model)
    status = first_status(
        (fell, Status.RUNNING),
        (compute_if(is_minimum, survives, state.x, is_minimum), Status.CONVERGED),
        otherwise=Status.STALLED,
    )
    to = tree.where(fell | sharper, new, current(state))
    return Verdict(to, status, 1 + evals + searches.trials.sum(dtype="int32"), model.products)


def _model(
    problem: Problem, state: State, noise: Array, precondition: Linear | None
) -> tuple[Tree, QuadraticModel]:
    """The gradient, and the model that it makes with the Hessian."""
    space = TangentSpace(problem.manifold, state.x)
    grad, hessian = problem._second_order(current(state))
    task, pseudo_inverse = (space, space.project(grad), hessian), problem._pseudo_inverse_at(space)
    if pseudo_inverse is None and tree.real_size(grad) <= FEW_UNKNOWNS:
        return grad, model_by_eigenvectors(*task)
    patience = jnp.maximum(state.steps + state.hess_evals, LEAST_PRODUCTS)
    return grad, model_by_conjugate_gradients(*task, noise, patience, precondition, pseudo_inverse)


class _Ray(NamedTuple):
    """Steps `t direction`, for which the cost might fall by `-t slope - t^2 curvature / 2`."""

    direction: Tree
    slope: Array
    curvature: Array
    shrink: Array  # The factor of t after a failure. If it is negative, both ways are tried.


def _rays(
    space: TangentSpace, grad: Tree, model: QuadraticModel, noise: Noise, dtype: jnp.dtype
) -> _Ray:
    """Four rays, stacked: Newton's step, two along the least curvature, and the model's guess.

    The first of the two is as long as x, or long enough for its curvature to change the whole cost.
    The second is for a valley too flat for the Hessian to show, and long enough for its slope.
    """
    eps = tree.eps(space.x)
    curves_down = model.curvature < -(eps**0.5)
    for_the_cost = jnp.where(curves_down, jnp.sqrt(noise.typical / eps / -model.curvature), 0)
    for_the_point = tree.divide(space.extent(), space.safe_norm(model.least_curved))
    length = jnp.clip(for_the_cost, for_the_point, 2.0 ** (MOST_TRIALS // 2) * for_the_point)
    curves_up = model.curvature > 0

    slope = space.inner(grad, model.least_curved)
    downhill = tree.scale(
        ~curves_up * jnp.where(slope > 0, -1, 1), space.project(model.least_curved)
    )
    leap = tree.divide(MARGIN * noise.bound, abs(slope))
    leap = jnp.where(leap > length, leap, 0)

    worth_a_try = model.guess.decrement > MARGIN * noise.typical
    guess = tree.where(worth_a_try, space.project(model.guess.step), tree.zeros_like(grad))

    def ray(direction: Tree, *scalars: Array | float) -> _Ray:
        return _Ray(direction, *(jnp.asarray(scalar, dtype) for scalar in scalars))

    its_curvature = length * model.curvature * length
    return tree.stack(
        ray(space.project(model.newton.step), -2 * model.newton.decrement, 0, 1 / 4),
        ray(tree.scale(length, downhill), -length * abs(slope), its_curvature, -1 / 2),
        ray(tree.scale(leap, downhill), -leap * abs(slope), 0, 1 / 4),
        ray(guess, -2 * model.guess.decrement, 0, 1 / 4),
    )


class _Search(NamedTuple):
    t: Array  # The next trial.
    x: Tree  # The lowest point, if the cost has fallen; else the first.
    decrease: Array  # Of the cost at x.
    fell: Array
    rose: Array  # Whether the last trial raised the cost by more than its rounding.
    done: Array
    trials: Array


def _search_along(problem: Problem, state: State, rays: _Ray, noise: Array) -> _Search:
    """The first ray, and unless the cost falls along that, all the others."""

    def try_ray(fell: Array, task: tuple[_Ray, Array]) -> tuple[Array, _Search]:
        ray, is_first = task
        search = _search(problem, state, ray, noise, fell | (tree.largest(ray.direction) == 0))
        return fell | (is_first & search.fell), search

    return lax.scan(try_ray, jnp.array(False), (rays, jnp.arange(len(rays.slope)) == 0))[1]


def _search(problem: Problem, state: State, ray: _Ray, noise: Array, skip: Array) -> _Search:
    """Shorten the step until the cost falls by more than `noise`, or lengthen it while it falls."""

    def attempt(old: _Search) -> _Search:
        x = problem.manifold.retract(state.x, tree.scale(old.t, ray.direction))
        decrease = state.value - problem.cost(x)
        sufficient = jnp.maximum(noise, -_SUFFICIENT * jnp.clip(old.t, 0, 1) * ray.slope)
        to_beat = jnp.where(old.fell, old.decrease, sufficient)
        better = (decrease > to_beat) & (decrease < jnp.inf)
        rose = ~(decrease >= -MARGIN * noise)

        t = jnp.where(better, 2 * old.t + 1, ray.shrink * old.t)
        promising = abs(t * ray.slope) - t**2 * ray.curvature / 2 > noise
        # On a plateau the model promises nothing, but there may be a dip just before a rise.
        hopeless = ~promising & ~rose & ~old.rose
        done = jnp.where(better, abs(old.t) < 1, old.fell | hopeless)
        x, decrease = tree.where(better | (old.trials == 0), (x, decrease), (old.x, old.decrease))
        return _Search(t, x, decrease, old.fell | better, rose, done, old.trials + 1)

    first = _Search(
        t=jnp.ones_like(state.value),
        x=state.x,
        decrease=jnp.zeros_like(state.value),
        fell=skip & False,
        rose=skip,
        done=skip,
        trials=jnp.int32(0),
    )
    return lax.while_loop(lambda s: ~s.done & (s.trials < MOST_TRIALS), attempt, first)
