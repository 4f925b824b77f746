"""Gradient descent, accelerated by minimising over a plane."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.checks import check_count, check_range
from riemax._core.pytree import static
from riemax._core.tree import Tree
from riemax._jax.compilation import precise
from riemax.solvers._cost_change import cost_change
from riemax.solvers._line_search.backtracking import Backtracking, shrinkage
from riemax.solvers._line_search.line import (
    LastSearch,
    LineSearchSolver,
    StepRule,
    steepest_line,
)
from riemax.solvers._problem import Problem, Sample
from riemax.solvers._solver import Move, stalled_if
from riemax.solvers._state import Iterate, State, current
from riemax.solvers._tangent import TangentSpace

_matmul = precise(jnp.matmul)


class _Memory(NamedTuple):
    last_step: Tree
    pace: LastSearch


class _Plane(NamedTuple):
    """BFGS in the two coordinates of an orthonormal basis."""

    point: Array
    sample: Sample
    slopes: Array
    inverse_hessian: Array
    step: Array  # The next one to try.
    evals: Array


class AcceleratedLineSearch(LineSearchSolver):
    """A gradient step, improved over the plane of the gradient g and the transported last step s:

        x <- the lowest of the points retract(x, a g + b s)

    This is algorithm 1 with equation 4.13 of Absil, Mahony and Sepulchre, *Optimization Algorithms
    on Matrix Manifolds*. There the inverse retraction of the last point stands in place of s. On
    the sphere the two are parallel, and for a Rayleigh quotient the method is Knyazev's locally
    optimal conjugate gradient method.

    Args:
        line_search: The rule for the gradient step, from which the search in the plane starts.
        inner_rtol: The share of the gradient that may remain in the plane.
        max_inner_steps: The most evaluations in one plane.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> solver = rx.AcceleratedLineSearch()
        >>> result = rx.minimize(jnp.sum, rx.Sphere(4), solver=solver, atol=1e-3)
        >>> print(f"{result.success} {result.value:.4f}")
        True -2.0000
    """

    line_search: StepRule = Backtracking()
    inner_rtol: float = 1e-3
    max_inner_steps: int = static(default=20, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("inner_rtol", self.inner_rtol, 0, 1)
        check_count("max_inner_steps", self.max_inner_steps)

    def init_memory(self, problem: Problem, here: Iterate) -> _Memory:
        unit_step = tree.divide(1, here.grad_norm)
        last = LastSearch(unit_step, self.line_search.init_memory(problem, here))
        return _Memory(tree.zeros_like(here.grad), last)

    def move(self, problem: Problem, state: State, tol: Array) -> Move:
        step = steepest_line(problem, state, state.memory.pace).follow(self.line_search)
        basis = _orthonormal_basis(TangentSpace(problem.manifold, state.x), state)
        plane = self._minimize_in_plane(problem, state, basis, step.t)

        new = tree.where(step.found, problem._iterate(plane.sample), current(state))
        taken = _combine(jnp.where(step.found, plane.point, 0), basis)
        memory = _Memory(
            last_step=problem.manifold.transport(state.x, new.x, taken),
            pace=LastSearch(step.guess, step.memory),
        )
        return Move(new, memory, step.cost_evals + plane.evals, status=stalled_if(~step.found))

    def _minimize_in_plane(self, problem: Problem, state: State, basis: Tree, t: Array) -> _Plane:
        """Start from the gradient step of size t."""
        space = TangentSpace(problem.manifold, state.x)
        identity = jnp.eye(2, dtype=t.dtype)

        def improve(old: _Plane) -> _Plane:
            point = old.point + old.step
            sample, slopes = _sample_with_slopes(problem, space, basis, point)
            first, last = _matmul(old.slopes, old.step), _matmul(slopes, old.step)
            before = state._replace(x=old.sample.x, value=old.sample.value)
            change = cost_change(problem, before, sample.value, first, last)

            curvature = last - first
            shear = identity - jnp.outer(old.step, slopes - old.slopes) / curvature
            sheared = _matmul(_matmul(shear, old.inverse_hessian), shear.T)
            updated = sheared + jnp.outer(old.step, old.step) / curvature
            inverse = jnp.where(curvature > 0, updated, 2 * old.inverse_hessian)

            moved = _Plane(point, sample, slopes, inverse, -_matmul(inverse, slopes), old.evals)
            shortened = old._replace(step=shrinkage(first, change) * old.step)
            # The first step is the line search's own, taken again for its slope across the line.
            accept = (change < 0) | (old.evals == 0)
            return tree.where(accept, moved, shortened)._replace(evals=old.evals + 1)

        def unfinished(plane: _Plane) -> Array:
            steep = tree.norm(plane.slopes) > self.inner_rtol * state.grad_norm
            return steep & (plane.evals < self.max_inner_steps)

        slopes = jnp.stack([-state.grad_norm, jnp.zeros_like(t)])
        origin = Sample(state.x, state.value, tree.zeros_like(state.x), state.aux)
        first = _Plane(0 * slopes, origin, slopes, t * identity, -t * slopes, jnp.int32(0))
        return lax.while_loop(unfinished, improve, first)


def _orthonormal_basis(space: TangentSpace, state: State) -> Tree:
    """The downhill direction, and what the last step adds to it, or 0: stacked."""
    downhill = tree.scale(tree.divide(-1, state.grad_norm), state.grad)
    last_step = state.memory.last_step
    across = tree.axpy(-space.inner(downhill, last_step), downhill, last_step)
    length = space.norm(across)
    independent = length > tree.eps(space.x) ** 0.5 * space.norm(last_step)
    across = space.project(tree.scale(jnp.where(independent, 1 / length, 0), across))
    return tree.stack(downhill, across)


def _sample_with_slopes(
    problem: Problem, space: TangentSpace, basis: Tree, point: Array
) -> tuple[Sample, Array]:
    """The cost at a point of the plane, and its derivative in each coordinate."""
    step = _combine(point, basis)
    along = lambda v: jax.jvp(space.retract, (step,), (v,))
    y, velocities = jax.vmap(along, out_axes=(None, 0))(basis)
    sample = problem._sample(y)
    slope = lambda velocity: tree.dot(sample.egrad, problem.manifold.project(y, velocity))
    return sample, jax.vmap(slope)(velocities).astype(point.dtype)


def _combine(coordinates: Array, basis: Tree) -> Tree:
    first, second = coordinates
    return jax.tree.map(lambda b: (first * b[0] + second * b[1]).astype(b.dtype), basis)
