"""The manifold proximal gradient method."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.status import Status, first_status
from riemax._core.tree import Tree
from riemax.solvers._constrained.augmented_lagrangian import AugmentedLagrangian
from riemax.solvers._constrained.kkt import measure_units, snap
from riemax.solvers._constrained.problem import CompositeProblem
from riemax.solvers._constrained.solver import CompositeSolver
from riemax.solvers._constrained.tangent_prox import ProximalStep, proximal_step
from riemax.solvers._loop.driver import Driver
from riemax.solvers._loop.stopping import Stopping
from riemax.solvers._problem import Sample
from riemax.solvers._rounding import MARGIN, ULPS, Noise, least_noise
from riemax.solvers._solver import Move
from riemax.solvers._state import Iterate, State, current
from riemax.solvers._tangent import TangentSpace
from riemax.solvers._user_function import Additions

_SUFFICIENT = 1e-4  # The least share of `|v|^2 / t` by which a step must lower the cost.
_FACTOR = 4  # By which t shrinks after a rejected step, and at most grows after another.
# The last phase begins once the gradient has fallen by this factor, or after this many steps.
_REDUCTION, _PATIENCE = 1e-4, 500
_LAST_PHASE_STEPS = 30


class _Memory(NamedTuple):
    multipliers: Array  # A subgradient of the penalty near x, flattened.
    gradient: Tree  # The Euclidean one of the smooth cost.
    t: Array
    exact: Array  # Whether x is an output of the proximal map, and so has its zeros.
    largest: Array  # Of the gradient norms since the last phase was tried.
    countdown: Array  # The steps until it is tried again.
    stuck: Array  # Whether the last step was lost in rounding.


class ProximalGradient(CompositeSolver):
    """For a smooth cost f plus a `penalty` h. Each step keeps h as it is, and linearises f:

        v   = the tangent minimiser of <grad f, v> + |v|^2 / 2t + h(x + v)
        x  <- retract(x, v), if that lowers f + h

    The norm is that of the arrays, and t is Barzilai and Borwein's secant step. See Chen, Ma, So
    and Zhang, *Proximal gradient method for nonsmooth optimization over the Stiefel manifold*
    (2020).

    Near a solution, or if progress is slow, one step runs `AugmentedLagrangian` from x. That gives
    the last digits, and the verdict. A solution is an output of the proximal map, so its zeros are
    exact.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> cost = lambda x: -x @ jnp.array([4.0, 0.5, 5.0])
        >>> result = rx.minimize(cost, rx.Sphere(3), penalty=rx.penalties.L1(1.0))
        >>> print(result.success, result.x.round(3))
        True [0.6 0.  0.8]
    """

    _max_idle_steps: ClassVar[int] = 40

    def init_memory(self, problem: Any, here: Iterate) -> _Memory:
        units = measure_units(problem, here.x)
        return _Memory(
            multipliers=jnp.zeros_like(units.slopes),
            gradient=problem._sample(here.x).egrad,
            t=1 / units.curvature,
            exact=jnp.array(False),
            largest=here.grad_norm,
            countdown=jnp.int32(_PATIENCE),
            stuck=jnp.array(False),
        )

    def move(self, problem: Any, state: State, tol: Array) -> Move:
        manifold, x, old = problem.manifold, state.x, state.memory
        guess = tree.ravel_real(x)[1](old.multipliers)
        step = proximal_step(manifold, problem.penalty, x, old.gradient, old.t, guess)
        v = tree.sub(step.end, x)

        # A retraction fills in zeros. Once it changes no more than rounding does, it is left out.
        retracted = manifold.retract(x, manifold.project(x, v))
        rounding = ULPS * tree.eps(x) * (tree.norm(x) + tree.norm(v))
        exact = (tree.norm(tree.sub(retracted, step.end)) <= rounding) & manifold.contains(step.end)
        sample = problem._sample(tree.where(exact, step.end, retracted))
        new = problem._iterate(sample._replace(egrad=tree.add(sample.egrad, step.subgradient)))
        new = new._replace(value=problem._with_penalty(new.value, new.x))

        # Once rounding hides the decrease, it is enough that the cost does not rise.
        promised, noise = tree.dot(v, v) / old.t, least_noise(state.value)
        least_fall = jnp.where(promised > noise, _SUFFICIENT * promised, -noise / MARGIN)
        accept = (new.value <= state.value - least_fall) & jnp.isfinite(new.grad_norm)

        # The change of the Lagrangian's gradient, which allows for the manifold's curvature.
        secant = tree.dot(v, v) / tree.dot(v, _change_of_gradient(problem, x, old, sample, step))
        t = jnp.where(secant > 0, jnp.minimum(secant, _FACTOR * old.t), _FACTOR * old.t)
        moved = old._replace(
            multipliers=tree.ravel_real(step.subgradient)[0],
            gradient=sample.egrad,
            t=t,
            exact=exact,
            largest=jnp.maximum(old.largest, new.grad_norm),
        )
        memory = tree.where(accept, moved, old._replace(t=old.t / _FACTOR))
        stuck = ~(tree.norm(v) > rounding)
        memory = memory._replace(countdown=old.countdown - 1, stuck=stuck)
        return Move(tree.where(accept, new, current(state)), memory)

    def _test(self, problem: Any, state: State, tol: Array, noise: Noise) -> Move:
        """The last phase. Its point counts unless it is higher."""
        solver, old = AugmentedLagrangian(), state.memory
        first = solver._taking_over(problem, state, old.multipliers)

        # Unless this solver is stuck or slow, it goes on itself where Newton's method fails.
        stuck = (state.status == Status.STALLED) | old.stuck
        in_no_hurry = ~stuck & (old.countdown > 0)
        gives_way = lambda last: in_no_hurry & (last.steps > 0) & ~last.memory.awaits_test
        stopping = Stopping(None, None, _LAST_PHASE_STEPS)
        driver = Driver(solver, problem, stopping, first, gives_way)
        last = driver.run(driver.begin(), pooled=True).state

        fell = problem.cost(last.x) < state.value - noise.bound
        rose = last.value > state.value + MARGIN * noise.bound
        solved = (last.status == Status.CONVERGED) & ~rose
        status = first_status(
            (solved, Status.CONVERGED), (stuck & ~fell, Status.STALLED), otherwise=Status.RUNNING
        )

        gradient = problem._sample(last.x).egrad
        moved = old._replace(multipliers=last.memory.multipliers, gradient=gradient, exact=solved)
        to, memory = tree.where(solved | fell, (current(last), moved), (current(state), old))
        countdown = jnp.int32(_PATIENCE)
        memory = memory._replace(
            largest=to.grad_norm, countdown=countdown, stuck=jnp.zeros_like(stuck)
        )
        return Move(to, memory, last.cost_evals - first.cost_evals, last.hess_evals, status)

    def _awaits_test(self, state: State, tol: Array) -> Array:
        memory = state.memory
        is_close = state.grad_norm < _REDUCTION * memory.largest
        return is_close | (memory.countdown <= 0) | memory.stuck

    def _gradient_counts(self, state: State) -> Array:
        memory = state.memory
        resolution = tree.eps(state.x) * tree.norm(state.x) / memory.t  # Of the subgradient.
        return memory.exact & ((state.grad_norm >= resolution) | (state.status == Status.CONVERGED))

    def _still_fits(self, problem: Any, old: State, fresh: State) -> Array:
        y = old.memory.multipliers
        _, exact = snap(problem, old.x, y, jnp.full_like(y, 1 / old.memory.t))
        return super()._still_fits(problem, old, fresh) & (exact | ~old.memory.exact)

    def _problem_with(self, additions: Additions, *given: Any) -> CompositeProblem:
        if additions.has_constraints:
            raise TypeError("ProximalGradient takes no constraints: use rx.AugmentedLagrangian()")
        return super()._problem_with(additions, *given)


def _change_of_gradient(
    problem: CompositeProblem, x: Tree, old: _Memory, sample: Sample, step: ProximalStep
) -> Tree:
    """Of the tangent part of the smooth cost's gradient plus a fixed subgradient."""

    def tangent_part(x: Tree, gradient: Tree) -> Tree:
        slope = lambda v: tree.dot(tree.add(gradient, step.subgradient), v)
        return tree.conj(TangentSpace(problem.manifold, x).covector(slope))

    return tree.sub(tangent_part(sample.x, sample.egrad), tangent_part(x, old.gradient))
