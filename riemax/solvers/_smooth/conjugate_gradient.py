"""Nonlinear conjugate gradients."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.checks import check_choice
from riemax._core.pytree import static
from riemax._core.tree import Tree
from riemax.solvers._line_search.line import LastSearch, Line, LineSearchSolver, StepRule
from riemax.solvers._line_search.wolfe import Wolfe
from riemax.solvers._problem import Problem
from riemax.solvers._smooth.preconditioner import Preconditioned
from riemax.solvers._solver import Move, stalled_if
from riemax.solvers._state import Iterate, State
from riemax.solvers._tangent import TangentSpace


class _Products(NamedTuple):
    """Inner products of the gradient g, its change y, the last direction d, and z = P g."""

    gz: Array
    yz: Array
    dy: Array
    dg: Array
    yy: Array  # <y, P y>.
    last_gz: Array
    last_dg: Array


_BETA: dict[str, Callable[[_Products], Array]] = {
    "fletcher_reeves": lambda p: p.gz / p.last_gz,
    "polak_ribiere": lambda p: p.yz / p.last_gz,
    "hestenes_stiefel": lambda p: p.yz / p.dy,
    "dai_yuan": lambda p: p.gz / p.dy,
    "liu_storey": lambda p: -p.yz / p.last_dg,
    "hager_zhang": lambda p: (p.yz - 2 * p.yy * (p.dg / p.dy)) / p.dy,
}
# Powell's test: these two jam unless restarted when successive gradients are far from orthogonal.
_NEED_RESTARTS, _MOST_OVERLAP = ("fletcher_reeves", "dai_yuan"), 0.2


class _Memory(NamedTuple):
    direction: Tree
    slope: Array  # Of the cost along the direction.
    gz: Array
    pace: LastSearch
    restarted: Array


class ConjugateGradient(LineSearchSolver, Preconditioned):
    """A line search along a direction d that mixes the gradient g with the last direction:

        x <- retract(x, t d)
        d <- -P g + max(beta, 0) transport(d)

    P is the preconditioner. A direction that fails to descend is replaced by `-P g`. See Absil,
    Mahony and Sepulchre, *Optimization Algorithms on Matrix Manifolds*, section 8.3.

    Args:
        line_search: The step rule.
        beta: The formula: `"hestenes_stiefel"`, `"polak_ribiere"`, `"fletcher_reeves"`,
            `"dai_yuan"`, `"liu_storey"` or `"hager_zhang"`.
        preconditioner: A function `(x, v) -> v`, symmetric and positive definite in the metric,
            that approximates the inverse of the Hessian. Its output is projected.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> solver = rx.ConjugateGradient(beta="polak_ribiere")
        >>> result = rx.minimize(jnp.sum, rx.Sphere(4), solver=solver, atol=1e-3)
        >>> print(f"{result.success} {result.value:.4f}")
        True -2.0000
    """

    line_search: StepRule = Wolfe()
    beta: str = static(default="hestenes_stiefel", kw_only=True)
    preconditioner: Callable[[Tree, Tree], Tree] | None = dataclasses.field(
        default=None, kw_only=True
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("beta", self.beta, _BETA)
        self._check_preconditioner()

    def init_memory(self, problem: Problem, here: Iterate) -> _Memory:
        space = TangentSpace(problem.manifold, here.x)
        z = self._precondition(space, here.grad)
        gz = space.inner(here.grad, z)
        unit_step = tree.divide(1, space.norm(z))
        last = LastSearch(unit_step, self.line_search.init_memory(problem, here))
        return _Memory(tree.neg(z), -gz, gz, last, restarted=jnp.array(True))

    def move(self, problem: Problem, state: State, tol: Array) -> Move:
        old = state.memory
        line = Line(problem, state, old.direction, old.pace.slack, old.pace.guess, old.slope)
        step = line.follow(self.line_search)

        space, g = TangentSpace(problem.manifold, step.to.x), step.to.grad
        transport = lambda v: problem.manifold.transport(state.x, space.x, v)
        z = self._precondition(space, g)
        d = transport(old.direction)
        y = tree.sub(g, transport(state.grad))
        products = _Products(
            gz=space.inner(g, z),
            yz=space.inner(y, z),
            dy=space.inner(d, y),
            dg=space.inner(d, g),
            yy=space.inner(y, self._precondition(space, y)),  # Compiled only if it is read.
            last_gz=old.gz,
            last_dg=old.slope,
        )
        beta = _BETA[self.beta](products)
        slope = beta * products.dg - products.gz

        conjugate = step.found & (beta > 0) & (slope < 0) & jnp.isfinite(slope)
        if self.beta in _NEED_RESTARTS:
            conjugate &= abs(products.gz - products.yz) < _MOST_OVERLAP * products.gz
        memory = _Memory(
            direction=tree.axpy(jnp.where(conjugate, beta, 0), d, tree.neg(z)),
            slope=jnp.where(conjugate, slope, -products.gz),
            gz=products.gz,
            pace=LastSearch(step.guess, step.memory),
            restarted=~conjugate,
        )
        status = stalled_if(~step.found & old.restarted)
        return Move(step.to, memory, step.cost_evals, status=status)
