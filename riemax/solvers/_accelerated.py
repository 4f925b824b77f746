"""Gradient descent, accelerated by minimising over a plane."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.checks import check_count, check_range
from riemax._core.pytree import precise, static
from riemax._core.tree import Tree
from riemax.solvers._backtracking import Backtracking, shrinkage
from riemax.solvers._descent import LineSearchSolver, steepest_line
from riemax.solvers._line_search import Pace, StepRule, cost_change, first_pace
from riemax.solvers._problem import Iterate, Problem, Sample
from riemax.solvers._solver import Move, State, current, stalled_if


class _Memory(NamedTuple):
    last_step: Tree
    pace: Pace


class _Plane(NamedTuple):
    """BFGS in the two coordinates of an orthonormal basis."""

    point: Array
    sample: Sample
    slopes: Array
    inverse_hessian: Array
    step: Array  # The next one to try.
    evals: Array


class AcceleratedLineSearch(LineSearchSolver):
    """A gradient step, improved by minimising the cost over the plane of the gradient and the last step.

    This is algorithm 1 with equation 4.13 of Absil, Mahony and Sepulchre, *Optimization Algorithms on Matrix
    Manifolds*. The transported last step stands for the inverse retraction of the last point. On the sphere the two
    are parallel, and for a Rayleigh quotient the method is Knyazev's locally optimal conjugate gradient method.

    Attributes:
        line_search: The rule for the gradient step, from which the search in the plane starts.
        inner_rtol: The share of the gradient that may remain in the plane.
        max_inner_steps: The most evaluations in one plane.
    """

    line_search: StepRule = Backtracking()
    inner_rtol: float = 1e-3
    max_inner_steps: int = static(default=20, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("inner_rtol", self.inner_rtol, 0, 1)
        check_count("max_inner_steps", self.max_inner_steps)

    def _init(self, problem: Problem, here: Iterate) -> _Memory:
        return _Memory(tree.zeros_like(here.grad), first_pace(tree.divide(1, here.grad_norm)))

    def _step(self, problem: Problem, state: State, tol: Array) -> Move:
        manifold, x = problem.manifold, state.x
        line = steepest_line(problem, state, state.memory.pace)
        search = self.line_search._search(line)

        down, last = tree.scale(tree.divide(-1, state.grad_norm), state.grad), state.memory.last_step
        across = tree.axpy(-manifold.inner(x, down, last), down, last)
        length = manifold.norm(x, across)
        independent = length > tree.eps(x) ** 0.5 * manifold.norm(x, last)
        across = manifold.project(x, tree.scale(jnp.where(independent, 1 / length, 0), across))
        basis = jax.tree.map(lambda *pair: jnp.stack(pair), down, across)

        plane = self._minimize_in_plane(problem, state, basis, search.trial.t, search.trial.sample)
        new = tree.where(search.found, problem.iterate(plane.sample), current(state))
        last = manifold.transport(x, new.x, _combine(jnp.where(search.found, plane.point, 0), basis))
        memory = _Memory(last, search.pace(line))
        return Move(new, memory, search.evals + plane.evals, status=stalled_if(~search.found))

    def _minimize_in_plane(self, problem: Problem, state: State, basis: Tree, t: Array, sample: Sample) -> _Plane:
        manifold = problem.manifold
        matmul = precise(jnp.matmul)

        def improve(p: _Plane) -> _Plane:
            step = _combine(p.point + p.step, basis)
            move = lambda v: jax.jvp(lambda u: manifold.retract(state.x, u), (step,), (v,))
            y, velocities = jax.vmap(move, out_axes=(None, 0))(basis)
            sample = problem.sample(y)
            slopes = jax.vmap(lambda v: tree.dot(sample.egrad, manifold.project(y, v)))(velocities).astype(t.dtype)

            first, last = matmul(p.slopes, p.step), matmul(slopes, p.step)
            change = cost_change(problem, state._replace(x=p.sample.x, value=p.sample.value), sample.value, first, last)
            # The first step is the line search's own, taken again for its slope across the line.
            accept = (change < 0) | (p.evals == 0)
            shear = jnp.eye(2, dtype=t.dtype) - jnp.outer(p.step, slopes - p.slopes) / (last - first)
            updated = matmul(matmul(shear, p.inverse_hessian), shear.T) + jnp.outer(p.step, p.step) / (last - first)
            inverse = jnp.where(last > first, updated, 2 * p.inverse_hessian)
            moved = _Plane(p.point + p.step, sample, slopes, inverse, -matmul(inverse, slopes), p.evals)
            shortened = p._replace(step=shrinkage(first, change) * p.step)
            return tree.where(accept, moved, shortened)._replace(evals=p.evals + 1)

        target = self.inner_rtol * state.grad_norm
        going = lambda p: (tree.norm(p.slopes) > target) & (p.evals < self.max_inner_steps)
        zero = jnp.zeros_like(t)
        slopes = jnp.stack([-state.grad_norm, zero])
        origin = sample._replace(x=state.x, value=state.value)
        first = _Plane(0 * slopes, origin, slopes, t * jnp.eye(2, dtype=t.dtype), -t * slopes, jnp.zeros((), "int32"))
        return lax.while_loop(going, improve, first)


def _combine(coordinates: Array, basis: Tree) -> Tree:
    return jax.tree.map(lambda b: (coordinates[0] * b[0] + coordinates[1] * b[1]).astype(b.dtype), basis)
