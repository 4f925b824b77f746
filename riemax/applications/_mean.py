"""The Fréchet mean."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

import riemax as rx
from riemax._jax.compilation import jit
from riemax.applications._inputs import application, stacked_points, weights_or_ones
from riemax.applications._outcome import Outcome


class Mean(Outcome):
    mean: Any
    variance: Array
    success: Array
    result: rx.Result


@application
def frechet_mean(
    manifold: rx.Manifold, points: Any, weights: ArrayLike | None = None, **options: Any
) -> Mean:
    """The point with the least mean squared distance to the given ones. It needs `log`.

    The search starts at the better of the heaviest point and the mean of the arrays, put on the
    manifold. Without positive curvature (on `SPD` with its default metric, for one) the minimum is
    unique. Elsewhere, widely spread points can have several local minima.

    Args:
        manifold: Where the points live.
        points: Points stacked along a leading axis: of each array, if a point is a tree of them.
        weights: One for each point, at least 0. By default equal.
        **options: For `rx.minimize`. The solver is `rx.LBFGS()` by default.

    Returns:
        `mean`; `variance`, the weighted mean squared distance to it; `success`; `result`.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> points = jnp.stack([jnp.eye(2), 9 * jnp.eye(2)])
        >>> mean = rx.applications.frechet_mean(rx.SPD(2), points).mean
        >>> print(f"{mean[0, 0]:.3f}")  # The geometric mean of 1 and 9.
        3.000
    """
    points, _, inside = stacked_points("points", manifold, points, axes=1)
    first = jax.tree.leaves(points)[0]
    weights, valid = weights_or_ones(weights, len(first), jnp.finfo(first.dtype).dtype)
    args = manifold, points, weights / weights.sum()
    x0 = _start(*jax.lax.stop_gradient(args))
    result = rx.minimize(_COST, manifold, x0, args, **{"solver": rx.LBFGS(), **options})
    return Mean(result.x, result.value, result.success & valid & inside, result)


def _variance(x: Any, manifold: rx.Manifold, points: Any, weights: Array) -> Array:
    logs = manifold.log(x, points)
    return weights @ manifold.inner(x, logs, logs)


def _gradient(x: Any, manifold: rx.Manifold, points: Any, weights: Array) -> Any:
    """The Euclidean gradient that stands for the Riemannian one, -2 times the mean logarithm."""
    riemannian = _weighted_sum(manifold.log(x, points), -2 * weights)
    slope = lambda v: manifold.inner(x, riemannian, manifold.project(x, v))
    return jax.tree.map(jnp.conj, jax.grad(slope)(x))


_COST = rx.with_gradient(_variance, _gradient)


def _weighted_sum(stack: Any, weights: Array) -> Any:
    return jax.tree.map(lambda a: jnp.tensordot(weights, a, 1).astype(a.dtype), stack)


@jit
def _start(manifold: rx.Manifold, points: Any, weights: Array) -> Any:
    heaviest = jax.tree.map(lambda a: a[jnp.argmax(weights)], points)
    try:
        central = manifold.nearest(_weighted_sum(points, weights))
    except NotImplementedError:
        return heaviest
    both = jax.tree.map(lambda *pair: jnp.stack(pair), heaviest, central)
    variances = jax.lax.map(lambda x: _variance(x, manifold, points, weights), both)
    better = (
        manifold.contains(central) & jnp.isfinite(variances[1]) & ~(variances[0] <= variances[1])
    )
    return jax.tree.map(lambda pair: jnp.where(better, pair[1], pair[0]), both)
