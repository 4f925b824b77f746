"""The subproblem on the sphere as a problem for `minimize`'s solvers, at one product a step.

Each point carries A x. For a line-search solver each tangent vector carries A v too. Then the
trials of a search are linear combinations, and only the new gradient needs a product.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from riemax._core import tree
from riemax._core.pytree import static
from riemax.manifolds._base import Manifold
from riemax.manifolds._sphere import Sphere
from riemax.solvers._problem import Problem, Sample
from riemax.solvers._rounding import Noise, least_noise
from riemax.solvers._state import Iterate, Rounding, State
from riemax.solvers._tangent import Linear
from riemax.subproblem._descent.metric import Metric
from riemax.subproblem._problem import UnitProblem

_VALUE_ULPS = 32  # Of the problem's size: the terms of the value may cancel.


class Lifted(NamedTuple):
    """A point or a tangent vector, and its image under A."""

    x: Array
    ax: Array


class Graph(Manifold):
    """The points (x, A x) for unit x, with the metric of the sphere that x lies on.

    Unless `carried`, tangent vectors hold zeros in place of A v, and a retraction takes a product.
    """

    problem: UnitProblem
    metric: Metric | None
    carried: bool = static()

    @property
    def dim(self) -> int:
        return len(self.problem.b) - 1

    def multiplier(self, p: Lifted) -> Array:
        return tree.dot(p.x, p.ax + self.problem.b)

    def residual(self, p: Lifted) -> Array:
        return p.ax + self.problem.b - self.multiplier(p) * p.x

    def objective(self, p: Lifted) -> tuple[Array, Array]:
        """The value, and the Euclidean norm of the residual."""
        return tree.dot(p.x, p.ax / 2 + self.problem.b), tree.norm(self.residual(p))

    def lift(self, x: Array) -> Lifted:
        x = x / tree.norm(x)
        return Lifted(x, self.problem.product(lax.stop_gradient(x)))

    def _sphere(self, p: Lifted) -> Manifold:
        if self.metric is None:
            return Sphere(len(p.x))
        return self.metric.frozen_sphere(len(p.x), self.multiplier(p))

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Lifted:
        return self.lift(Sphere(len(self.problem.b)).random_point(key, self.problem.b.dtype))

    def inner(self, x: Lifted, u: Lifted, v: Lifted) -> Array:
        return self._sphere(x).inner(x.x, u.x, v.x)

    def project(self, x: Lifted, v: Lifted) -> Lifted:
        # Along x in every metric, since that needs no product. Solvers project only to transport
        # and to clean up.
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


class Quadratic(Problem):
    """The objective on a `Graph`, with the norm of the residual as its auxiliary output.

    Its derivatives are formulas, since autodiff does not know that `ax` is A times `x`.
    """

    manifold: Graph
    size: Array  # |A| + |b|.

    _may_be_unbounded: ClassVar[bool] = False

    def _sample(self, x: Lifted) -> Sample:
        value, residual_norm = self._function(x)
        egrad = Lifted(self.manifold.residual(x), jnp.zeros_like(x.ax))
        return Sample(x, value, egrad, residual_norm)

    def _linearize(self, x: Lifted) -> tuple[Iterate, Linear]:
        """With the Hessian along the retraction: the Riemannian one at stationary points."""
        graph, mu = self.manifold, self.manifold.multiplier(x)

        def hessian(v: Lifted) -> Lifted:
            return graph.egrad_to_rgrad(x, v._replace(x=graph.problem.product(v.x) - mu * v.x))

        return self.evaluate(x), hessian

    def _start(self, x: Lifted) -> tuple[Iterate, Rounding]:
        ulp = tree.eps(x) * self.size
        return self.evaluate(x), Rounding(_VALUE_ULPS * ulp, ulp)

    def _least_noise(self, state: State) -> Array:
        return least_noise(state.value) + state.rounding.value

    def _noise_if(self, condition: Array, state: State) -> Noise:
        """It is known without measuring."""
        return Noise(self._least_noise(state), self._least_noise(state))
