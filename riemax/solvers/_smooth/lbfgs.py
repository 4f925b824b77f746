"""The limited-memory BFGS method."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.checks import check_count
from riemax._core.pytree import static
from riemax._core.tree import Tree
from riemax.solvers._line_search.line import Line, LineSearchSolver, StepRule
from riemax.solvers._line_search.wolfe import Wolfe
from riemax.solvers._problem import Problem
from riemax.solvers._smooth.preconditioner import Preconditioned
from riemax.solvers._solver import Move, stalled_if
from riemax.solvers._state import Iterate, State
from riemax.solvers._tangent import TangentSpace


class _Memory(NamedTuple):
    """A ring of pairs. Each step writes its spare slot in place, kept or not."""

    steps: Tree  # s.
    changes: Tree  # y.
    curvatures: Array  # <s, y>.
    spare: Array
    count: Array  # type: ignore[assignment]  # It hides the method of tuples.
    scaling: Array  # Of the first approximation to the inverse Hessian.
    slack: Any  # The step rule's memory.


class LBFGS(LineSearchSolver, Preconditioned):
    """A quasi-Newton method that models the inverse Hessian H on the last few steps:

        x <- retract(x, -t H g)

    H is a multiple of the preconditioner, after the update of `BFGS` for each stored pair of a step
    s and its change of gradient y. See Nocedal and Wright, *Numerical Optimization*, section 7.2.

    A pair is transported once, to the end of its step, and kept only if `<s, y>` is safely
    positive. The direction that the pairs give is projected onto the current tangent space.

    Args:
        line_search: The step rule.
        memory: How many pairs to keep.
        preconditioner: A function `(x, v) -> v`, symmetric and positive definite in the metric: up
            to scale, the first approximation to the inverse Hessian. Its output is projected.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> solver = rx.LBFGS(memory=5)
        >>> result = rx.minimize(jnp.sum, rx.Sphere(4), solver=solver, atol=1e-3)
        >>> print(f"{result.success} {result.value:.4f}")
        True -2.0000
    """

    line_search: StepRule = Wolfe(curvature=0.9)
    memory: int = static(default=10, kw_only=True)
    preconditioner: Callable[[Tree, Tree], Tree] | None = dataclasses.field(
        default=None, kw_only=True
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("memory", self.memory)
        self._check_preconditioner()

    def init_memory(self, problem: Problem, here: Iterate) -> _Memory:
        def ring(v: Tree) -> Tree:
            return jax.tree.map(lambda a: jnp.zeros((self.memory + 1, *a.shape), a.dtype), v)

        space = TangentSpace(problem.manifold, here.x)
        length = space.norm(self._precondition(space, here.grad))
        return _Memory(
            steps=ring(here.grad),
            changes=ring(here.grad),
            curvatures=ring(length),
            spare=jnp.zeros((), "int32"),
            count=jnp.zeros((), "int32"),
            scaling=tree.divide(1, length),
            slack=self.line_search.init_memory(problem, here),
        )

    def move(self, problem: Problem, state: State, tol: Array) -> Move:
        manifold, old = problem.manifold, state.memory
        direction = self._direction(TangentSpace(manifold, state.x), state.grad, old)
        line = Line(problem, state, direction, old.slack)
        step = line.follow(self.line_search)
        found = step.found & (line.slope < 0)

        space = TangentSpace(manifold, step.to.x)
        s = manifold.transport(state.x, space.x, tree.scale(step.t, direction))
        y = tree.sub(step.to.grad, manifold.transport(state.x, space.x, state.grad))
        curvature = space.inner(s, y)
        keep = found & (curvature > tree.eps(s) ** 0.5 * space.norm(s) * space.norm(y))
        scaling = curvature / space.inner(y, self._precondition(space, y))

        write = lambda ring, a: lax.dynamic_update_index_in_dim(ring, a, old.spare, 0)
        memory = _Memory(
            steps=jax.tree.map(write, old.steps, s),
            changes=jax.tree.map(write, old.changes, y),
            curvatures=write(old.curvatures, curvature),
            spare=(old.spare + keep) % (self.memory + 1),
            count=jnp.where(found, jnp.minimum(old.count + keep, self.memory), 0),
            scaling=jnp.where(keep, scaling, step.guess * old.scaling),
            slack=step.memory,
        )
        return Move(step.to, memory, step.cost_evals, status=stalled_if(~found & (old.count == 0)))

    def _direction(self, space: TangentSpace, grad: Tree, memory: _Memory) -> Tree:
        """`-H g`, by the two-loop recursion: algorithm 7.4."""

        def pair(age: Array) -> tuple[Tree, Tree, Array]:
            slot = (memory.spare - 1 - age) % (self.memory + 1)
            return tree.index((memory.steps, memory.changes, memory.curvatures), slot)

        def newest_first(age: Array, carry: tuple[Tree, Array]) -> tuple[Tree, Array]:
            q, alphas = carry
            s, y, curvature = pair(age)
            alpha = space.inner(s, q) / curvature
            return tree.axpy(-alpha, y, q), alphas.at[age].set(alpha)

        def oldest_first(i: Array, r: Tree) -> Tree:
            age = memory.count - 1 - i
            s, y, curvature = pair(age)
            beta = space.inner(y, r) / curvature
            return tree.axpy(alphas[age] - beta, s, r)

        zero = jnp.zeros_like(memory.count)
        first = tree.neg(grad), jnp.zeros_like(memory.curvatures)
        q, alphas = lax.fori_loop(zero, memory.count, newest_first, first)
        if self.preconditioner is not None:
            q = self._precondition(space, space.project(q))
        r = lax.fori_loop(zero, memory.count, oldest_first, tree.scale(memory.scaling, q))
        return space.project(r)
