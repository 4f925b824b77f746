"""The BFGS method. Of the solvers' machinery it uses only what is public, as a user's would."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.checks import check_type
from riemax._core.status import Status
from riemax._core.tree import Tree
from riemax._jax.compilation import precise
from riemax.manifolds._base import Manifold
from riemax.solvers._line_search.line import Line, StepRule
from riemax.solvers._line_search.wolfe import Wolfe
from riemax.solvers._problem import Problem
from riemax.solvers._solver import Move, Solver
from riemax.solvers._state import Iterate, State

_LARGEST_SIZE = 10_000  # In real numbers per point. The matrix then takes 800 MB.


class _Memory(NamedTuple):
    inverse_hessian: Array  # From covectors to tangent vectors, both flattened.
    untrained: Array  # Whether that is still a multiple of the inverse of the metric.
    line_search: Any


class BFGS(Solver):
    """A quasi-Newton method that keeps a whole matrix H for the inverse Hessian:

        x <- retract(x, -t H g)
        H <- (I - s y' / <s, y>) T H T' (I - y s' / <s, y>) + s s' / <s, y>

    Here g is the gradient, T the transport, s the transported step and y the change of gradient.
    The update is skipped unless `<s, y>` is safely positive. See Huang, Absil and Gallivan, *A
    Riemannian BFGS method without differentiated retraction for nonconvex optimization problems*
    (2018).

    For a point of n numbers, a step takes n^2 memory and 2n transports. Beyond a few hundred,
    `LBFGS` is faster.

    Args:
        line_search: The step rule.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> solver = rx.BFGS()
        >>> result = rx.minimize(jnp.sum, rx.Sphere(4), solver=solver, atol=1e-3)
        >>> print(f"{result.success} {result.value:.4f}")
        True -2.0000
    """

    line_search: StepRule = Wolfe(curvature=0.9)

    def __post_init__(self) -> None:
        check_type("line_search", self.line_search, StepRule, "a step rule such as rx.Armijo()")

    def init_memory(self, problem: Problem, here: Iterate) -> _Memory:
        if (size := tree.real_size(here.x)) > _LARGEST_SIZE:
            raise ValueError(f"BFGS would keep a {size}-by-{size} matrix; use rx.LBFGS()")
        for_a_unit_step = tree.divide(_inverse_metric(problem.manifold, here.x), here.grad_norm)
        rule_memory = self.line_search.init_memory(problem, here)
        return _Memory(for_a_unit_step, jnp.array(True), rule_memory)

    @precise
    def move(self, problem: Problem, state: State, tol: Array) -> Move:
        manifold, x, old = problem.manifold, state.x, state.memory
        _, unravel = tree.ravel_real(x)
        direction = -old.inverse_hessian @ _covector(manifold, x, state.grad)
        direction = manifold.project(x, unravel(direction))
        # An untrained matrix is the inverse metric, which rounding may have spoilt.
        steepest = tree.scale(
            -tree.divide(manifold.norm(x, direction), state.grad_norm), state.grad
        )
        direction = tree.where(old.untrained, steepest, direction)
        step = Line(problem, state, direction, old.line_search).follow(self.line_search)

        new = step.to
        transport = lambda v: manifold.transport(x, new.x, manifold.project(x, v))
        s = transport(tree.scale(step.t, direction))
        y = tree.sub(new.grad, transport(state.grad))
        curvature = manifold.inner(new.x, s, y)
        s_norm, y_norm = manifold.norm(new.x, s), manifold.norm(new.x, y)
        informative = step.found & (curvature > tree.eps(x) ** 0.5 * s_norm * y_norm)

        # The first pair sets the scale: Nocedal and Wright, Numerical Optimization, equation 6.20.
        scale = jnp.where(informative, curvature / y_norm / y_norm, tree.divide(1, new.grad_norm))
        scale = jnp.where(step.found & ~informative, step.guess * scale, scale)
        afresh = old.untrained | ~step.found
        carried = _map_rows(transport, x, _map_rows(transport, x, old.inverse_hessian).T)
        h = jnp.where(afresh, scale * _inverse_metric(manifold, new.x), carried)
        updated = _update(h, tree.ravel_real(s)[0], _covector(manifold, new.x, y), curvature)

        memory = _Memory(jnp.where(informative, updated, h), afresh & ~informative, step.memory)
        status = jnp.where(~step.found & old.untrained, Status.STALLED, Status.RUNNING)
        return Move(new, memory, step.cost_evals, status=status)


def _update(h: Array, s: Array, y: Array, curvature: Array) -> Array:
    """The formula above, multiplied out so that it takes n^2 operations."""
    y = y / curvature
    hy = h @ y
    correction = jnp.outer(s, (y @ hy + 1 / curvature) / 2 * s - hy)
    return (h + h.T) / 2 + correction + correction.T


def _covector(manifold: Manifold, x: Tree, v: Tree) -> Array:
    """The flat w with `w @ u = inner(x, v, u)` for every flattened tangent vector u."""
    flat, unravel = tree.ravel_real(x)
    product = lambda u: manifold.inner(x, v, manifold.project(x, unravel(u)))
    return jax.grad(product)(jnp.zeros_like(flat))


def _inverse_metric(manifold: Manifold, x: Tree) -> Array:
    flat, _ = tree.ravel_real(x)
    identity = jnp.eye(flat.size, dtype=flat.dtype)
    return _map_rows(lambda g: manifold.egrad_to_rgrad(x, g), x, identity)


def _map_rows(function: Callable[[Tree], Tree], x: Tree, matrix: Array) -> Array:
    _, unravel = tree.ravel_real(x)
    return jax.vmap(lambda row: tree.ravel_real(function(unravel(row)))[0])(matrix)
