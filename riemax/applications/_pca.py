"""Principal components: plain, sparse and robust."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

import riemax as rx
from riemax._linalg import lapack
from riemax.applications._eigen import truncated_svd
from riemax.applications._inputs import (
    application,
    centred_samples,
    check_size,
    nonzero,
    require,
)
from riemax.applications._outcome import Outcome

_SMOOTHING = 1e-3  # Distances below this share of a typical sample's length count by their square.
_DEVIATIONS_PER_MAD = 1.482602218505602  # For a normal distribution.


class Components(Outcome):
    components: Array
    variances: Array
    center: Array
    success: Array
    result: rx.Result


def _samples(X: ArrayLike, k: int) -> tuple[Array, Array]:
    x, origin = centred_samples("X", X)
    check_size("the number of samples", len(x), least=2)
    check_size("k", k, most=min(x.shape))
    return x, origin


@application
def pca(X: ArrayLike, k: int, *, key: Array | None = None, **options: Any) -> Components:
    """The k orthogonal directions of greatest variance.

    The samples' scores are `(X - center) @ components`.

    Args:
        X: One sample in each row.
        k: The number of components.
        key: For the random start. By default a fixed key.
        **options: For `rx.minimize`.

    Returns:
        `components`, as unit columns; the `variances` of the scores, in decreasing order; `center`,
        the mean; `success`; `result`.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> X = jnp.array([[3, 4], [-3, -4], [0.4, -0.3], [-0.4, 0.3]])
        >>> axis = rx.applications.pca(X, 1).components[:, 0]
        >>> print(jnp.array_str(abs(axis), precision=2))
        [0.6 0.8]
    """
    x, origin = _samples(X, k)
    center = x.mean(axis=0)
    svd = truncated_svd(x - center, k, key=key, **options)
    return Components(svd.v, svd.s**2 / (len(x) - 1), origin + center, svd.success, svd.result)


@application
def sparse_pca(
    X: ArrayLike,
    k: int,
    penalty: float | rx.penalties.Penalty = 0.2,
    *,
    key: Array | None = None,
    **options: Any,
) -> Components:
    """Directions of large variance that each use few features.

    They have exact zeros. The maximum is a local one, reached from the principal components.

    If `penalty` is a number, the components are not orthogonal. Over orthonormal scores, it then
    maximises the squared covariances with the features after soft thresholding: the block
    formulation of Journée, Nesterov, Richtárik and Sepulchre, *Generalized power method for sparse
    principal component analysis* (2010).

    If it is from `rx.penalties`, they are orthonormal, and maximise the sum of their variances less
    that penalty.

    Args:
        X: One sample in each row.
        k: The number of components.
        penalty: The threshold, as a share in (0, 1) of the largest standard deviation of a feature.
            Or a penalty on the components, such as `rx.penalties.L1(weight)`. With `GroupL1`, all
            components use the same features.
        key: For the random start. By default a fixed key.
        **options: For `rx.minimize`.

    Returns:
        The fields of `pca`. If the penalty leaves a component no feature, its column is zero and
        `success` is false.

    Examples:
        >>> import jax, jax.numpy as jnp, riemax as rx
        >>> X = jax.random.normal(jax.random.key(0), (100, 5))
        >>> X = X.at[:, :2].add(5 * X[:, :1])  # The first two features vary together.
        >>> print(jnp.flatnonzero(rx.applications.sparse_pca(X, 1).components))
        [0 1]
    """
    x, origin = _samples(X, k)
    x, center = x - x.mean(axis=0), origin + x.mean(axis=0)
    if isinstance(penalty, rx.penalties.Penalty):
        frames, start = rx.Stiefel(x.shape[1], k), truncated_svd(x, k, key=key).v
        result = rx.minimize(_lost_variance, frames, start, (x,), penalty=penalty, **options)
        components, variances = _by_variance(result.x, jnp.var(x @ result.x, axis=0, ddof=1))
        return Components(components, variances, center, result.success, result)

    valid = require((penalty > 0) & (penalty < 1), f"penalty must lie in (0, 1), got {penalty}")
    threshold = (penalty * jnp.linalg.norm(x, axis=0).max()).astype(x.dtype)
    start = truncated_svd(x, k, key=key).u
    cost = lambda scores, x, threshold: -jnp.sum(_loadings(scores, x, threshold) ** 2)
    result = rx.minimize(cost, rx.Stiefel(len(x), k), start, (x, threshold), **options)
    components, variances = _sparse_axes(result.x, x, threshold)
    return Components(
        components, variances, center, result.success & valid & (variances[-1] > 0), result
    )


def _lost_variance(axes: Array, x: Array) -> Array:
    return -jnp.sum((x @ axes) ** 2) / (len(x) - 1)


def _loadings(scores: Array, x: Array, threshold: Array) -> Array:
    covariances = x.T @ scores
    return covariances - jnp.clip(covariances, -threshold, threshold)


@jax.jit
def _sparse_axes(scores: Array, x: Array, threshold: Array) -> tuple[Array, Array]:
    loadings = _loadings(scores, x, threshold)
    axes = loadings / nonzero(jnp.linalg.norm(loadings, axis=0))
    return _by_variance(axes, jnp.var(x @ axes, axis=0, ddof=1))


def _by_variance(axes: Array, variances: Array) -> tuple[Array, Array]:
    order = jnp.argsort(-variances)
    return axes[:, order], variances[order]


@application
def robust_pca(X: ArrayLike, k: int, *, key: Array | None = None, **options: Any) -> Components:
    """Principal components that outlying samples do not sway.

    It fits the affine subspace with the least sum of distances, not squared, to the samples. The
    minimum is a local one, reached from the principal components of the samples' directions from
    their median. A sample still pulls in proportion to its length, so a few that outweigh all
    others together do capture a component.

    Args:
        X: One sample in each row.
        k: The number of components.
        key: For the random start. By default a fixed key.
        **options: For `rx.minimize`.

    Returns:
        The fields of `pca`. `center` and `variances` come from medians of the scores.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> X = jnp.linspace(-5, 5, 41)[:, None] * jnp.array([0.6, 0.8])
        >>> X = X.at[20].set(jnp.array([40, -30]))  # An outlier.
        >>> axis = rx.applications.robust_pca(X, 1).components[:, 0]
        >>> print(jnp.array_str(abs(axis), precision=2))
        [0.6 0.8]
    """
    x, origin = _samples(X, k)
    median, scale, x = _standardize(x)
    manifold = rx.Product((rx.Grassmann(x.shape[1], k), rx.Euclidean(x.shape[1])))
    start = truncated_svd(_directions(x), k, key=key).v, jnp.zeros_like(median)
    result = rx.minimize(_mean_distance, manifold, start, (x,), **options)
    components, variances, center = _robust_axes(*result.x, x)
    return Components(
        components, scale**2 * variances, origin + median + scale * center, result.success, result
    )


@jax.jit
def _standardize(x: Array) -> tuple[Array, Array, Array]:
    median = jnp.median(x, axis=0)
    scale = nonzero(jnp.median(jnp.linalg.norm(x - median, axis=1)))
    return median, scale, (x - median) / scale


@jax.jit
def _directions(x: Array) -> Array:
    return x / nonzero(jnp.linalg.norm(x, axis=1, keepdims=True))


def _mean_distance(point: tuple[Array, Array], x: Array) -> Array:
    basis, offset = point
    across = x - offset - (x - offset) @ basis @ basis.T
    # The last term picks one of the offsets that describe the same affine subspace.
    return jnp.mean(jnp.sqrt(jnp.sum(across**2, axis=1) + _SMOOTHING**2)) + jnp.sum(
        (offset @ basis) ** 2
    )


@jax.jit
def _robust_axes(basis: Array, offset: Array, x: Array) -> tuple[Array, Array, Array]:
    directions = _directions(x @ basis)
    axes = basis @ lapack.eigh(directions.T @ directions)[1]
    scores = (x - offset) @ axes
    middle = jnp.median(scores, axis=0)
    deviations = _DEVIATIONS_PER_MAD * jnp.median(abs(scores - middle), axis=0)
    return *_by_variance(axes, deviations**2), offset + axes @ middle
