"""The problem as a solver sees it that never differentiates the cost."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.status import Status
from riemax._core.tree import Tree
from riemax.manifolds._base import Manifold
from riemax.solvers._costs.differences import (
    directional_difference,
    extrapolated_gradient,
    gradient_by_differences,
    is_unresolved,
    odd_and_even,
)
from riemax.solvers._derivative_free.principal_axes import newton_step_by_values
from riemax.solvers._problem import Problem
from riemax.solvers._rounding import MARGIN, least_noise
from riemax.solvers._solver import Solver
from riemax.solvers._state import Iterate, Rounding, State
from riemax.solvers._tangent import PROBES, Linear, TangentSpace
from riemax.solvers._user_function import cost_problem

ESTIMATE_EVALS = 2 * PROBES + 1
KINK_EVALS = 4 * PROBES


class ValuesOnlyProblem(Problem):
    """Its gradient is an estimate, from central differences in a few directions."""

    def evaluate(self, x: Tree) -> Iterate:
        return estimate_gradient(self, x)[0]

    def _exact_gradient(self, x: Tree) -> Tree:
        """Whoever differentiates the solve has a cost with derivatives."""
        return super().evaluate(x).grad

    def _start(self, x: Tree) -> tuple[Iterate, Rounding]:
        here, curvature = estimate_gradient(self, x)
        space = TangentSpace(self.manifold, x)
        size = jnp.where(tree.largest(x) > 0, jnp.minimum(tree.largest(x), 1), 1) * space.extent()
        cancelling_terms = MARGIN * jnp.fmax(abs(curvature), 0) * size**2
        # The gradient norm at points whose values rounding confuses with a minimum's.
        noise = MARGIN * tree.eps(here.value) * abs(here.value)
        resolution = jnp.sqrt(2 * noise) * jnp.sqrt(jnp.fmax(curvature, 0))
        return here, Rounding(cancelling_terms * tree.eps(x), resolution)

    def _second_order(self, here: Iterate) -> tuple[Tree, Linear]:
        gradient = functools.partial(gradient_by_differences, self.cost)
        g = extrapolated_gradient(self.cost, here.x)
        derivative = functools.partial(directional_difference, gradient, here.x)
        hessian = self._riemannian_hessian(here.x, g, derivative)
        return self.manifold.egrad_to_rgrad(here.x, g), hessian

    def _slope_and_curvature(self, x: Tree, direction: Tree, offset: Tree) -> tuple[Array, Array]:
        """Differences cannot tell points apart that are a few ulps from each other."""
        zero = jnp.zeros_like(tree.largest(x))
        return zero, zero

    def _refine_model(self, state: State, model: Any, noise: Array) -> tuple[Any, Any]:
        guess, evals = newton_step_by_values(self, state, noise)
        of_differences = 4 * tree.real_size(state.x) * (1 + model.products)
        return model._replace(guess=guess), evals + of_differences + KINK_EVALS

    def _confirm(
        self, state: State, new: Iterate, step: Tree, improves: Array, is_minimum: Array
    ) -> tuple[Array, Array]:
        """Differences can mislead."""
        improves &= new.value <= state.value + least_noise(state.value)
        is_minimum |= is_unresolved(step, state.x)
        return improves, is_minimum & ~has_kink(self, state.x, state.value)


class ValuesOnlySolver(Solver):
    """A solver that keeps its best point, and claims a minimum by `estimate_gradient`."""

    _monotone: ClassVar[bool] = True
    # Values resolve only half the digits of a gradient.
    _default_rtols: ClassVar[tuple[float, float]] = (1e-6, 3e-3)

    def _gradient_counts(self, state: State) -> Array:
        return state.status == Status.CONVERGED

    def _problem(
        self, fn: Callable[..., Any], manifold: Manifold, x: Tree, args: Any, has_aux: bool
    ) -> Problem:
        return self._view(cost_problem(fn, manifold, x, args, has_aux))

    def _view(self, problem: Problem) -> Problem:
        return ValuesOnlyProblem(problem._function, problem.manifold)


def estimate_gradient(problem: Problem, x: Tree) -> tuple[Iterate, Array]:
    """The iterate at x, and the largest curvature seen: NaN beside an infinite value."""
    space, dim = TangentSpace(problem.manifold, x), problem.manifold.dim
    h = difference_step(space)
    value, aux = problem._function(x)

    def probe(seed: Array) -> tuple[Tree, Array]:
        v = _direction(space, seed)
        odd, even = odd_and_even(lambda v: problem.cost(space.retract(v)), value, tree.scale(h, v))
        slope, curvature = odd / h, even / h**2
        return tree.scale(jnp.where(jnp.isfinite(slope), slope, 0), v), curvature

    components, curvatures = jax.vmap(probe)(jnp.arange(PROBES))
    grad = jax.tree.map(lambda a: a.mean(0) * dim, components)
    grad_norm = jnp.sqrt(dim * jax.vmap(space.inner)(components, components).mean())
    curvature = jnp.where(jnp.isfinite(curvatures).all(), curvatures.max(), jnp.nan)
    return Iterate(x, value, grad, grad_norm, aux), curvature


def has_kink(problem: Problem, x: Tree, value: Array) -> Array:
    """Whether second differences grow more like the step than like its square.

    Across a kink, differences show a small slope and a large curvature, even far from a minimum.
    """
    space = TangentSpace(problem.manifold, x)
    steps = difference_step(space) * jnp.array([1, 4], tree.largest(x).dtype)

    def second_differences(seed: Array) -> Array:
        v, cost = _direction(space, seed), lambda v: problem.cost(space.retract(v))
        return jax.vmap(lambda h: odd_and_even(cost, value, tree.scale(h, v))[1])(steps)

    near, far = jax.vmap(second_differences)(jnp.arange(PROBES)).max(axis=0)
    return far < 4**1.5 * (near - least_noise(value))


def difference_step(space: TangentSpace) -> Array:
    return tree.eps(space.x) ** (1 / 3) * space.extent()


def _direction(space: TangentSpace, seed: Array) -> Tree:
    """A unit tangent vector without a pattern."""

    def entries(position: int, a: Array) -> Array:
        part = lambda k: tree.scramble(a.shape, a.real.dtype, seed + (2 * position + k) * PROBES)
        return part(0) + 1j * part(1) if jnp.iscomplexobj(a) else part(0)

    leaves, structure = jax.tree.flatten(space.x)
    v = space.project(jax.tree.unflatten(structure, [entries(*leaf) for leaf in enumerate(leaves)]))
    return tree.scale(tree.divide(1, space.norm(v)), v)
