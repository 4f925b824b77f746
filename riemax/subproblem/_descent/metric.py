"""The metric `M + phi(-mu) I` on the sphere: Mor, Shustin and Avron, section 6 and appendix A.

M approximates A, and mu is the multiplier at the point. The filter phi keeps the metric definite.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from riemax._core import tree
from riemax._core.checks import check_range
from riemax._core.pytree import Pytree
from riemax._linalg.operators import Operator
from riemax.manifolds._metric_sphere import MetricSphere
from riemax.subproblem._descent.preconditioners import Preconditioner, check_preconditioner
from riemax.subproblem._input import square_operator

_LAMBERT = 0.2784645427610738  # W(1/e): minus the minimum of t sigmoid(t).


def shift_filter(alpha: Array, lowest: Any, margin: Any) -> Array:
    """phi: a smooth maximum of alpha and `margin - lowest`, never below the second."""
    floor = margin - lowest
    t = 2 * (alpha - floor) / margin
    return floor + margin / 2 * (t * jax.nn.sigmoid(t) + _LAMBERT)


class Metric(Pytree):
    """The metric for the matrix `A / scale`. Its eigenvalues are at least `margin`."""

    seed: Preconditioner
    scale: Array
    margin: Array

    def _shift(self, mu: Array) -> Array:
        lowest = self.seed._bounds()[0] / self.scale
        return shift_filter(-mu, lowest, self.margin).astype(mu.dtype)

    def multiply(self, mu: Array, v: Array) -> Array:
        return (self.seed._multiply(v) / self.scale).astype(v.dtype) + self._shift(mu) * v

    def solve(self, mu: Array, v: Array) -> Array:
        return self.scale * self.seed._solve(self.scale * self._shift(mu), v).astype(v.dtype)

    def condition(self, mu: Array) -> Array:
        """A bound on the condition number. Past 1 / eps, a solve means nothing."""
        low, high = (bound / self.scale + self._shift(mu) for bound in self.seed._bounds())
        return jnp.minimum(high / low, 1 / tree.eps(mu)).astype(mu.dtype)

    def frozen_sphere(self, n: int, mu: Array) -> MetricSphere:
        """The sphere that has everywhere the metric of the points whose multiplier is mu."""
        return MetricSphere(
            n, Partial(_frozen_multiply, self, mu), Partial(_frozen_solve, self, mu)
        )


def default_margin(size: Array) -> Array:
    """Small enough not to blunt a good seed, and large enough to leave a solve half its digits."""
    return tree.eps(size) ** 0.5 * jnp.where(size > 0, size, 1)


def _frozen_multiply(metric: Metric, mu: Array, x: Array, v: Array) -> Array:
    return metric.multiply(mu, v)


def _frozen_solve(metric: Metric, mu: Array, x: Array, v: Array) -> Array:
    return metric.solve(mu, v)


def _multiply(metric: Metric, operator: Operator, b: Array, x: Array, v: Array) -> Array:
    return metric.multiply(tree.dot(x, operator @ x + b), v)


def _solve(metric: Metric, operator: Operator, b: Array, x: Array, v: Array) -> Array:
    return metric.solve(tree.dot(x, operator @ x + b), v)


def preconditioned_sphere(
    A: Any, b: ArrayLike, preconditioner: Preconditioner, *, margin: ArrayLike | None = None
) -> MetricSphere:
    """The unit sphere with the metric `M + phi(-mu(x)) I`, for minimising `x'Ax / 2 + b'x`.

    Here `mu(x) = x'(Ax + b)`, and phi is a smooth maximum of its argument and
    `margin - lambda_min(M)`. At the minimiser this metric is near the Hessian. Each of its
    operations takes a product with A; `Reflection` uses the same metric without them.

    Args:
        A: A symmetric matrix, in any form that `btrs` takes.
        b: A vector.
        preconditioner: The seed M.
        margin: The least eigenvalue of the metric. By default the square root of the machine
            epsilon times the problem's size.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> entries, b = jnp.array([1.0, 10.0, 100.0]), jnp.array([1.0, 0, 0])
        >>> seed = rx.subproblem.diagonal(entries)
        >>> sphere = rx.subproblem.preconditioned_sphere(jnp.diag(entries), b, seed)
        >>> cost = lambda x: entries @ x**2 / 2 + b @ x
        >>> print(f"{rx.minimize(cost, sphere, [-0.6, 0.8, 0], atol=1e-3).value:.3f}")
        -0.500
    """
    operator, b = square_operator(A, b)
    check_preconditioner(preconditioner)
    check_range("margin", margin)
    if margin is None:
        probe = tree.scramble(b.shape, b.dtype)
        margin = default_margin(tree.norm(operator @ probe) / tree.norm(probe) + tree.norm(b))
    metric = Metric(preconditioner._bind(b), jnp.ones((), b.dtype), jnp.asarray(margin, b.dtype))
    multiply, solve = Partial(_multiply, metric, operator, b), Partial(_solve, metric, operator, b)
    return MetricSphere(len(b), multiply, solve)
