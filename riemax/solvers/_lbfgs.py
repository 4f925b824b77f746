"""The limited-memory BFGS method."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.checks import check_count
from riemax._core.pytree import static
from riemax._core.tree import Tree
from riemax.manifolds._base import Manifold
from riemax.solvers._descent import LineSearchSolver
from riemax.solvers._line_search import Line, Pace, StepRule
from riemax.solvers._preconditioner import Preconditioned
from riemax.solvers._problem import Iterate, Problem
from riemax.solvers._solver import Move, State, stalled_if
from riemax.solvers._wolfe import Wolfe


class _Memory(NamedTuple):
    """A ring of pairs with a spare slot, so that a step writes one slot in place, whether or not it keeps the pair."""

    steps: Tree
    changes: Tree  # Of the gradient.
    curvatures: Array  # <step, change>.
    spare: Array
    count: Array  # type: ignore[assignment]  # It hides the method of tuples.
    scaling: Array  # Of the first approximation to the inverse Hessian.
    slack: Array


class _Recursion(NamedTuple):
    vector: Tree
    weights: Array


class LBFGS(LineSearchSolver, Preconditioned):
    """A quasi-Newton method that models the inverse Hessian on the last few steps.

    A pair of step and gradient change is transported once, to the end of its step, and kept only if its curvature is
    safely positive. The direction that the pairs give is projected onto the current tangent space.

    Attributes:
        line_search: The step rule.
        memory: How many pairs to keep.
        preconditioner: A function `(x, v) -> v`, symmetric and positive definite in the metric: up to scale, the
            first approximation to the inverse Hessian. Its output is projected.
    """

    line_search: StepRule = Wolfe(curvature=0.9)
    memory: int = static(default=10, kw_only=True)
    preconditioner: Callable[[Tree, Tree], Tree] | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("memory", self.memory)
        self._check_preconditioner()

    def _init(self, problem: Problem, here: Iterate) -> _Memory:
        ring = lambda v: jax.tree.map(lambda a: jnp.zeros((self.memory + 1, *a.shape), a.dtype), v)
        length = problem.manifold.norm(here.x, self._precondition(problem.manifold, here.x, here.grad))
        pairs, none = (ring(here.grad), ring(here.grad), ring(length)), jnp.zeros((), "int32")
        return _Memory(*pairs, none, none, tree.divide(1, length), jnp.zeros_like(length))

    def _direction(self, manifold: Manifold, state: State) -> Tree:
        """The two-loop recursion, applied to the negative gradient."""
        memory, x = state.memory, state.x

        def pair(age: Array) -> tuple[Tree, Tree, Array]:
            slot = (memory.spare - 1 - age) % (self.memory + 1)
            return jax.tree.map(lambda ring: ring[slot], (memory.steps, memory.changes, memory.curvatures))

        def remove(age: Array, r: _Recursion) -> _Recursion:
            s, y, curvature = pair(age)
            weight = manifold.inner(x, s, r.vector) / curvature
            return _Recursion(tree.axpy(-weight, y, r.vector), r.weights.at[age].set(weight))

        def restore(i: Array, v: Tree) -> Tree:
            age = memory.count - 1 - i
            s, y, curvature = pair(age)
            return tree.axpy(weights[age] - manifold.inner(x, y, v) / curvature, s, v)

        first = _Recursion(tree.neg(state.grad), jnp.zeros_like(memory.curvatures))
        v, weights = lax.fori_loop(jnp.zeros_like(memory.count), memory.count, remove, first)
        if self.preconditioner is not None:
            v = self._precondition(manifold, x, manifold.project(x, v))
        v = lax.fori_loop(jnp.zeros_like(memory.count), memory.count, restore, tree.scale(memory.scaling, v))
        return manifold.project(x, v)

    def _step(self, problem: Problem, state: State, tol: Array) -> Move:
        manifold, memory = problem.manifold, state.memory
        direction = self._direction(manifold, state)
        slope = manifold.inner(state.x, state.grad, direction)
        line = Line(problem, state, direction, slope, Pace(jnp.ones_like(slope), memory.slack))
        search = self.line_search._search(line)
        search = search._replace(found=search.found & (slope < 0))
        new, pace = search.end(line), search.pace(line)

        inner = lambda u, v: manifold.inner(new.x, u, v)
        s = manifold.transport(state.x, new.x, tree.scale(search.trial.t, direction))
        y = tree.sub(new.grad, manifold.transport(state.x, new.x, state.grad))
        curvature = inner(s, y)
        least = tree.eps(s) ** 0.5 * manifold.norm(new.x, s) * manifold.norm(new.x, y)
        keep = search.found & (curvature > least)
        scaling = curvature / inner(y, self._precondition(manifold, new.x, y))

        write = lambda ring, a: lax.dynamic_update_index_in_dim(ring, a, memory.spare, 0)
        updated = _Memory(
            steps=jax.tree.map(write, memory.steps, s),
            changes=jax.tree.map(write, memory.changes, y),
            curvatures=write(memory.curvatures, curvature),
            spare=(memory.spare + keep) % (self.memory + 1),
            count=jnp.where(search.found, jnp.minimum(memory.count + keep, self.memory), 0),
            scaling=jnp.where(keep, scaling, pace.guess * memory.scaling),
            slack=pace.slack,
        )
        status = stalled_if(~search.found & (memory.count == 0))
        return Move(new, updated, search.evals, status=status)
