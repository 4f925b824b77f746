"""Gaussian mixtures, with one positive definite matrix for each component."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

import riemax as rx
from riemax.applications._inputs import (
    application,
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
        regularization: The share of each feature's variance added to every covariance, so that none
            can collapse.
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
    x = real_array("X", X, 2)
    check_size("k", k, most=len(x))
    valid = require(regularization >= 0, f"regularization must be at least 0, got {regularization}")
    noise = jnp.asarray(regularization, x.dtype)
    x, center, scale = _standardize(x)
    manifold = rx.Product((rx.Simplex(k), rx.Power(rx.SPD(x.shape[1] + 1), k)))
    if x0 is None:
        start = _k_means(x, k, noise, key_or_default(key))
    else:
        start = _pack(_as_parameters(x0, k, x), center, scale)
        require(
            manifold.contains(start),
            "x0 must have positive weights and symmetric positive definite covariances",
        )
    result = rx.minimize(_cost, manifold, start, (x, noise), **{"solver": rx.LBFGS(), **options})
    fitted: tuple[Array, Array, Array, Array, Array] = _unpack(*result.x, x, center, scale)
    return Mixture(*fitted, result.success & valid, result)


def _log_densities(y: Array, covariances: Array, ridge: ArrayLike = 0) -> Array:
    """Of each centred Gaussian (rows) at its samples `y[i]` (columns).

    It is averaged over noise of variance `ridge`.
    """
    roots = jnp.linalg.cholesky(covariances)
    identity = jnp.broadcast_to(jnp.eye(y.shape[-1], dtype=y.dtype), roots.shape)
    whiten = solve_triangular(roots, identity, lower=True)
    squares = jnp.sum((whiten @ y.mT) ** 2, axis=1)
    constants = jnp.sum(ridge * whiten**2, axis=(1, 2)) + 2 * jnp.sum(
        jnp.log(jnp.diagonal(roots, 0, 1, 2)), axis=1
    )
    return -(squares + constants[:, None] + y.shape[-1] * math.log(2 * math.pi)) / 2


def _cost(point: tuple[Array, Array], x: Array, ridge: Array) -> Array:
    weights, moments = point
    noise = jnp.append(jnp.full(x.shape[1], ridge), 0)
    joint = jnp.log(weights)[:, None] + _log_densities(_append_one(x), moments, noise)
    return -jnp.mean(jax.nn.logsumexp(joint, axis=0))


def _append_one(x: Array) -> Array:
    return jnp.pad(x, ((0, 0), (0, 1)), constant_values=1)


@jax.jit
def _standardize(x: Array) -> tuple[Array, Array, Array]:
    center, scale = x.mean(axis=0), nonzero(x.std(axis=0))
    return (x - center) / scale, center, scale


def _as_parameters(start: Any, k: int, x: Array) -> Parameters:
    if not isinstance(start, tuple | list) or len(start) != 3:
        raise TypeError(
            f"x0 must be a tuple (weights, means, covariances), got {type(start).__name__}"
        )
    weights, means, covariances = (
        real_array(f"x0[{i}]", a, i + 1).astype(x.dtype) for i, a in enumerate(start)
    )
    d = x.shape[1]
    if (shapes := (weights.shape, means.shape, covariances.shape)) != (
        expected := ((k,), (k, d), (k, d, d))
    ):
        raise ValueError(f"x0 must have the shapes {expected}, got {shapes}")
    return weights, means, covariances


@jax.jit
def _pack(parameters: Parameters, center: Any = 0, scale: Any = 1) -> tuple[Array, Array]:
    """The weights, and each component's second moment of the standardised `(x, 1)`."""
    weights, means, covariances = parameters
    means = _append_one((means - center) / scale)
    covariances = jnp.pad(covariances / jnp.outer(scale, scale), ((0, 0), (0, 1), (0, 1)))
    return weights / weights.sum(), covariances + means[:, :, None] * means[:, None]


@jax.jit
def _unpack(
    weights: Array, moments: Array, x: Array, center: Array, scale: Array
) -> tuple[Array, Array, Array, Array, Array]:
    corner = moments[:, -1:, -1:]  # It is 1 at a maximum.
    means = moments[:, -1:, :-1] / corner
    covariances = moments[:, :-1, :-1] - corner * (means.mT * means)
    joint = jnp.log(weights)[:, None] + _log_densities(x - means, covariances)
    log_likelihood = jnp.mean(jax.nn.logsumexp(joint, axis=0)) - jnp.sum(jnp.log(scale))
    responsibilities = jax.nn.softmax(joint.T)
    return (
        weights,
        center + scale * means[:, 0],
        covariances * jnp.outer(scale, scale),
        responsibilities,
        log_likelihood,
    )


@functools.partial(jax.jit, static_argnums=1)
def _k_means(x: Array, k: int, ridge: Array, key: Array) -> tuple[Array, Array]:
    """Equal components at the centres that k-means++ finds, with their pooled covariance."""

    def seed(nearest: Array, key: Array) -> tuple[Array, Array]:
        chosen = x[jax.random.categorical(key, jnp.log(nearest))]
        return jnp.minimum(nearest, jnp.sum((x - chosen) ** 2, axis=1)), chosen

    def assign(means: Array) -> Array:
        return jax.nn.one_hot(
            jnp.argmin(jnp.sum(means**2, axis=1) - 2 * x @ means.T, axis=1), k, dtype=x.dtype
        )

    def recenter(_: int, means: Array) -> Array:
        members = assign(means)
        return members.T @ x / nonzero(members.sum(axis=0))[:, None]

    # No two standardised samples are further apart than this, so the first seed is uniform.
    seeds = lax.scan(seed, jnp.full(len(x), 4 * x.size, x.dtype), jax.random.split(key, k))[1]
    means = lax.fori_loop(0, _LLOYD_STEPS, recenter, seeds)
    spread = x - assign(means) @ means
    floor = jnp.maximum(ridge, jnp.finfo(x.dtype).eps ** 0.5)
    pooled = spread.T @ spread / len(x) + floor * jnp.eye(x.shape[1], dtype=x.dtype)
    return _pack((jnp.ones(k, x.dtype), means, jnp.tile(pooled, (k, 1, 1))))
