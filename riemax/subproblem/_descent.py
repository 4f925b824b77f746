"""The subproblem on the sphere as a problem for `minimize`'s solvers, at one product with A a step.

Each point carries A x. For a line-search solver each tangent carries A v too: then the trials of a search are linear
combinations, and only the new gradient needs a product.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from riemax._core import tree
from riemax._core.pytree import static
from riemax._core.status import Status
from riemax.manifolds._base import Manifold
from riemax.manifolds._sphere import Sphere
from riemax.solvers._conjugate_gradient import ConjugateGradient
from riemax.solvers._descent import GradientDescent
from riemax.solvers._lbfgs import LBFGS
from riemax.solvers._problem import Iterate, Problem, Rounding, Sample
from riemax.solvers._rounding import Noise, least_noise
from riemax.solvers._solver import Solver, State, advance, start
from riemax.subproblem._metric import Scheme
from riemax.subproblem._problem import UnitProblem

_VALUE_ULPS = 32  # Of the problem's size: the terms of the value may cancel.
_MOST_RESTARTS = 4  # Each one clears the drift of the carried A x; the first nearly always suffices.


class Lifted(NamedTuple):
    """A point or a tangent, and its image under A."""

    x: Array
    ax: Array


class Graph(Manifold):
    """The points (x, A x) for unit x, with the metric of the sphere that x lies on.

    Unless `carried`, tangents hold zeros in place of A v, and each retraction takes a product.
    """

    problem: UnitProblem
    scheme: Scheme | None
    carried: bool = static()

    @property
    def dim(self) -> int:
        return len(self.problem.b) - 1

    def multiplier(self, p: Lifted) -> Array:
        return tree.dot(p.x, p.ax + self.problem.b)

    def residual(self, p: Lifted) -> Array:
        return p.ax + self.problem.b - self.multiplier(p) * p.x

    def value(self, p: Lifted) -> tuple[Array, Array]:
        """The objective, and the norm of the residual."""
        return tree.dot(p.x, p.ax / 2 + self.problem.b), tree.norm(self.residual(p))

    def lift(self, x: Array) -> Lifted:
        x = x / tree.norm(x)
        return Lifted(x, self.problem.product(lax.stop_gradient(x)))

    def _sphere(self, p: Lifted) -> Manifold:
        return Sphere(len(p.x)) if self.scheme is None else self.scheme.frozen_sphere(len(p.x), self.multiplier(p))

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Lifted:
        return self.lift(Sphere(len(self.problem.b)).random_point(key, self.problem.b.dtype))

    def inner(self, x: Lifted, u: Lifted, v: Lifted) -> Array:
        return self._sphere(x).inner(x.x, u.x, v.x)

    def project(self, x: Lifted, v: Lifted) -> Lifted:
        # Along x in every metric, since that needs no product. Solvers project only to transport and to clean up.
        v = tree.axpy(-tree.dot(x.x, v.x), x, v)
        return v if self.carried else Lifted(v.x, jnp.zeros_like(v.x))

    def retract(self, x: Lifted, v: Lifted) -> Lifted:
        y = tree.add(x, v)
        return tree.scale(1 / tree.norm(y.x), y) if self.carried else self.lift(y.x)

    def egrad_to_rgrad(self, x: Lifted, g: Lifted) -> Lifted:
        v = self._sphere(x).egrad_to_rgrad(x.x, g.x)
        return Lifted(v, self.problem.product(v) if self.carried else jnp.zeros_like(v))

    def connection(self, x: Lifted, u: Lifted, v: Lifted, dv: Lifted) -> Lifted:
        return self.project(x, dv)

    def _contains(self, x: Lifted, tol: float) -> Array:
        return Sphere(len(x.x))._contains(x.x, tol)


class _Quadratic(Problem):
    """Derivatives by formula, since autodiff does not know that a point's second part is A times its first."""

    manifold: Graph
    size: Array

    def cost(self, x: Lifted) -> Array:
        return self.manifold.value(x)[0]

    def sample(self, x: Lifted) -> Sample:
        value, residual = self.manifold.value(x)
        return Sample(x, value, Lifted(self.manifold.residual(x), jnp.zeros_like(x.ax)), residual)

    def linearize(self, x: Lifted) -> tuple[Iterate, Callable[[Lifted], Lifted]]:
        """With the Hessian of the cost along the retraction, which is the Riemannian one at stationary points."""
        graph, mu = self.manifold, self.manifold.multiplier(x)
        return self.evaluate(x), lambda v: graph.egrad_to_rgrad(x, v._replace(x=graph.problem.product(v.x) - mu * v.x))

    def start(self, x: Lifted) -> tuple[Iterate, Rounding]:
        ulp = tree.eps(x) * self.size
        return self.evaluate(x), Rounding(_VALUE_ULPS * ulp, ulp)

    def least_noise(self, state: State) -> Array:
        return least_noise(state.value) + state.rounding.value

    def noise(self, state: State) -> Noise:
        return Noise(self.least_noise(state), self.least_noise(state))


class Descent(NamedTuple):
    """Where a solver ended."""

    x: Array
    value: Array
    multiplier: Array
    residual: Array
    steps: Array
    products: Array


class _Steps(NamedTuple):
    state: State
    lowest_value: Array
    lowest_residual: Array
    idle: Array


class _Restarts(NamedTuple):
    end: Descent
    restarts: Array
    done: Array


def descend(
    solver: Solver,
    problem: UnitProblem,
    scheme: Scheme | None,
    size: Array,
    x: Array,
    target: Array,
    max_steps: Any,
    skip: Any,
) -> Descent:
    """Run a solver from x until a fresh product puts the residual's Euclidean norm at `target`, or it stalls."""
    graph = Graph(problem, scheme, isinstance(solver, GradientDescent | ConjugateGradient | LBFGS))
    quadratic = _Quadratic(None, graph, size)  # type: ignore[arg-type]

    def step(loop: _Steps) -> _Steps:
        state = loop.state
        state = advance(solver, quadratic, state, target * tree.divide(state.grad_norm, state.aux))
        lower = state.value < loop.lowest_value - quadratic.least_noise(state)
        progress = lower | (state.aux < loop.lowest_residual)
        return tree.where(
            progress,
            _Steps(state, jnp.where(lower, state.value, loop.lowest_value), state.aux, jnp.zeros_like(loop.idle)),
            loop._replace(state=state, idle=loop.idle + 1),
        )

    def restart(loop: _Restarts) -> _Restarts:
        first = start(solver, quadratic, graph.lift(loop.end.x))
        budget = jnp.where(loop.restarts < _MOST_RESTARTS, max_steps - loop.end.steps, 0)

        def going(s: _Steps) -> Array:
            able = (s.state.status == Status.RUNNING) & (s.idle <= solver._patience)
            return able & (s.state.aux > target) & (s.state.steps < budget)

        last = lax.while_loop(going, step, _Steps(first, first.value, first.aux, first.steps)).state
        products = 2 + last.steps if graph.carried else last.cost_evals - 1 + last.hess_evals
        counts = loop.end.steps + last.steps, loop.end.products + products
        end = Descent(last.x.x, last.value, graph.multiplier(last.x), last.aux, *counts)
        return _Restarts(end, loop.restarts + 1, (last.steps == 0) | (not graph.carried))

    zero, inf = jnp.zeros((), "int32"), jnp.full((), jnp.inf, x.dtype)
    first = _Restarts(Descent(x, inf, inf, inf, zero, zero), zero, jnp.asarray(skip))
    return lax.while_loop(lambda loop: ~loop.done, restart, first).end
