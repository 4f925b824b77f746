"""Gaussian mixtures, with one positive definite matrix for each component."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

import riemax as rx
from riemax._linalg import lapack
from riemax.applications._inputs import (
    application,
    centred_samples,
    check_size,
    key_or_default,
    nonzero,
    real_array,
    require,
)
from riemax.applications._outcome import Outcome

_LLOYD_STEPS = 20  # The clusters are only a start.

Parameters = tuple[Array, Array, Array]  # Weights, means and covariances.


class Mixture(Outcome):
    weights: Array
    means: Array
    covariances: Array
    responsibilities: Array
    log_likelihood: Array
    success: Array
    result: rx.Result


@application
def gaussian_mixture(
    X: ArrayLike,
    k: int,
    *,
    x0: tuple[ArrayLike, ArrayLike, ArrayLike] | None = None,
    regularization: float = 1e-6,
    key: Array | None = None,
    **options: Any,
) -> Mixture:
    """Fit a mixture of k Gaussians with full covariances, to a local maximum of the likelihood.

    It uses the form of Hosseini and Sra, *Matrix manifold optimization for Gaussian mixtures*
    (2015): with a 1 appended to each sample, a component's mean and covariance become one matrix,
    in which its log-likelihood is concave along geodesics.

    Args:
        X: One sample in each row.
        k: The number of components.
        x0: `(weights, means, covariances)`, of shapes (k,), (k, d) and (k, d, d). By default, from
            k-means.
        regularization: The share of each feature's variance within the first clusters that is added
            to every covariance, so that none can collapse.
        key: For k-means. By default a fixed key.
        **options: For `rx.minimize`. The solver is `rx.LBFGS()` by default.

    Returns:
        `weights`, `means`, `covariances`; `responsibilities`, each sample's probability of each
        component; `log_likelihood`, the mean over the samples; `success`; `result`.

    Examples:
        >>> import jax, jax.numpy as jnp, riemax as rx
        >>> X = jax.random.normal(jax.random.key(0), (400, 2)).at[:100].add(10)
        >>> print(jnp.sort(rx.applications.gaussian_mixture(X, 2).weights).round(2))
        [0.25 0.75]
    """
    x, origin = centred_samples("X", X)
    check_size("k", k, most=len(x))
    valid = require(regularization >= 0, f"regularization must be at least 0, got {regularization}")
    noise = jnp.asarray(regularization, x.dtype)
    manifold = rx.Product((rx.Simplex(k), rx.Power(rx.SPD(x.shape[1] + 1), k)))
    if x0 is None:
        centers = _k_means(x, k, key_or_default(key))
        scale, pooled = _spread(x, centers)
        floor = jnp.maximum(noise, jnp.finfo(x.dtype).eps ** 0.5) * jnp.diag(scale**2)
        start = _pack(jnp.ones(k, x.dtype), jnp.tile(pooled + floor, (k, 1, 1)), scale)
    else:
        weights, means, covariances = _as_parameters(x0, k, x)
        centers = means - origin
        scale, _ = _spread(x, centers)
        start = _pack(weights, covariances, scale)
        require(
            manifold.contains(start),
            "x0 must have positive weights and symmetric positive definite covariances",
        )
    # Each component sees the samples from its own start, so distant ones lose no digits.
    y = (x - centers[:, None]) / scale
    result = rx.minimize(_cost, manifold, start, (y, noise), **{"solver": rx.LBFGS(), **options})
    fitted: tuple[Array, Array, Array, Array, Array]
    fitted = _unpack(*result.x, y, origin + centers, scale)
    return Mixture(*fitted, result.success & valid, result)


def _log_densities(y: Array, covariances: Array, ridge: ArrayLike = 0) -> Array:
    """Of each centred Gaussian (rows) at its samples `y[i]` (columns).

    It is averaged over noise of variance `ridge`.
    """
    roots = lapack.cholesky(covariances)
    identity = jnp.broadcast_to(jnp.eye(y.shape[-1], dtype=y.dtype), roots.shape)
    whiten = lapack.solve_triangular(roots, identity, lower=True)
    squares = jnp.sum((whiten @ y.mT) ** 2, axis=1)
    constants = jnp.sum(ridge * whiten**2, axis=(1, 2)) + 2 * jnp.sum(
        jnp.log(jnp.diagonal(roots, 0, 1, 2)), axis=1
    )
    return -(squares + constants[:, None] + y.shape[-1] * math.log(2 * math.pi)) / 2


def _cost(point: tuple[Array, Array], y: Array, ridge: Array) -> Array:
    weights, moments = point
    noise = jnp.append(jnp.full(y.shape[2], ridge), 0)
    with_ones = jnp.pad(y, ((0, 0), (0, 0), (0, 1)), constant_values=1)
    joint = jnp.log(weights)[:, None] + _log_densities(with_ones, moments, noise)
    return -jnp.mean(jax.nn.logsumexp(joint, axis=0))


def _nearest(x: Array, centers: Array) -> Array:
    return jnp.argmin(jnp.sum((x[:, None] - centers) ** 2, axis=2), axis=1)


@jax.jit
def _spread(x: Array, centers: Array) -> tuple[Array, Array]:
    """Each feature's unit, and the pooled covariance of the clusters around these centres.

    The unit is the feature's deviation within the clusters or, if that is rounding, over them all.
    """
    rounding = math.sqrt(len(x)) * jnp.finfo(x.dtype).eps * abs(x).max(axis=0)
    overall = jnp.where(x.std(axis=0) > rounding, x.std(axis=0), 1)
    offsets = x - centers[_nearest(x / overall, centers / overall)]
    pooled = offsets.T @ offsets / len(x)
    within = jnp.sqrt(jnp.diag(pooled))
    return jnp.where(within > rounding, within, overall), pooled


def _as_parameters(start: Any, k: int, x: Array) -> Parameters:
    if not isinstance(start, tuple | list) or len(start) != 3:
        raise TypeError(
            f"x0 must be a tuple (weights, means, covariances), got {type(start).__name__}"
        )
    weights, means, covariances = (
        real_array(f"x0[{i}]", rx.as_array(a, f"x0[{i}]"), i + 1).astype(x.dtype)
        for i, a in enumerate(start)
    )
    d = x.shape[1]
    if (shapes := (weights.shape, means.shape, covariances.shape)) != (
        expected := ((k,), (k, d), (k, d, d))
    ):
        raise ValueError(f"x0 must have the shapes {expected}, got {shapes}")
    return weights, means, covariances


@jax.jit
def _pack(weights: Array, covariances: Array, scale: Array) -> tuple[Array, Array]:
    """The weights, and each component's second moment of `(y, 1)`, where y has the mean 0."""
    moments = jnp.pad(covariances / jnp.outer(scale, scale), ((0, 0), (0, 1), (0, 1)))
    return weights / weights.sum(), moments.at[:, -1, -1].set(1)


@jax.jit
def _unpack(
    weights: Array, moments: Array, y: Array, centers: Array, scale: Array
) -> tuple[Array, Array, Array, Array, Array]:
    corner = moments[:, -1:, -1:]  # It is 1 at a maximum.
    means = moments[:, -1:, :-1] / corner
    covariances = moments[:, :-1, :-1] - corner * (means.mT * means)
    joint = jnp.log(weights)[:, None] + _log_densities(y - means, covariances)
    log_likelihood = jnp.mean(jax.nn.logsumexp(joint, axis=0)) - jnp.sum(jnp.log(scale))
    responsibilities = jax.nn.softmax(joint.T)
    return (
        weights,
        centers + scale * means[:, 0],
        covariances * jnp.outer(scale, scale),
        responsibilities,
        log_likelihood,
    )


@functools.partial(jax.jit, static_argnums=1)
def _k_means(x: Array, k: int, key: Array) -> Array:
    """The centres that k-means++ finds among the standardised samples."""
    mean, deviation = x.mean(axis=0), nonzero(x.std(axis=0))
    x = (x - mean) / deviation

    def seed(nearest: Array, key: Array) -> tuple[Array, Array]:
        chosen = x[jax.random.categorical(key, jnp.log(nearest))]
        return jnp.minimum(nearest, jnp.sum((x - chosen) ** 2, axis=1)), chosen

    def recenter(_: int, means: Array) -> Array:
        members = jax.nn.one_hot(_nearest(x, means), k, dtype=x.dtype)
        return members.T @ x / nonzero(members.sum(axis=0))[:, None]

    # No two standardised samples are further apart than this, so the first seed is uniform.
    seeds = lax.scan(seed, jnp.full(len(x), 4 * x.size, x.dtype), jax.random.split(key, k))[1]
    return mean + deviation * lax.fori_loop(0, _LLOYD_STEPS, recenter, seeds)
