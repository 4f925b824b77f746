"""The evolution strategy with covariance matrix adaptation, which reads only values of the cost."""

import math
from dataclasses import KW_ONLY
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemax._core import tree
from riemax._core.checks import check_count
from riemax._core.pytree import static
from riemax._core.tree import Tree
from riemax._jax.compilation import precise
from riemax._jax.control import compute_if
from riemax._linalg.matrix import cholesky, solve_lower
from riemax._linalg.small_spectra import small_eigh
from riemax.manifolds._base import Manifold
from riemax.solvers._coordinates import Basis, orthonormal_basis
from riemax.solvers._derivative_free.direct_search import (
    Cloud,
    DirectSearch,
    Trial,
    best_of,
    better,
    try_point,
)
from riemax.solvers._problem import Problem
from riemax.solvers._tangent import TangentSpace


class _Distribution(NamedTuple):
    """Steps from the mean are sums of the axes, with standard normal coordinates."""

    mean: Tree
    axes: Tree  # Stacked tangent vectors: the step size times a square root of the covariance.
    size_path: Array  # Two fading sums of the mean's past steps, in those coordinates.
    shape_path: Array


class _Rates(NamedTuple):
    """Hansen's defaults, from table 1 of his tutorial."""

    weights: np.ndarray  # Of the better half of the population.
    parents: float  # Their effective number.
    size_path: float
    shape_path: float
    rank_one: float
    rank_mu: float
    damping: float

    @classmethod
    def of(cls, dim: int, population: int) -> "_Rates":
        weights = np.log((population + 1) / 2 / np.arange(1, population // 2 + 1))
        weights /= weights.sum()
        parents = float(1 / (weights @ weights))
        size_path = (parents + 2) / (dim + parents + 5)
        rank_one = 2 / ((dim + 1.3) ** 2 + parents)
        return cls(
            weights=weights,
            parents=parents,
            size_path=size_path,
            shape_path=(4 + parents / dim) / (dim + 4 + 2 * parents / dim),
            rank_one=rank_one,
            rank_mu=min(1 - rank_one, 2 * (parents - 2 + 1 / parents) / ((dim + 2) ** 2 + parents)),
            damping=1 + 2 * max(0, math.sqrt((parents - 1) / (dim + 1)) - 1) + size_path,
        )


class CMAES(DirectSearch):
    """A search that never differentiates the cost, for rugged or ill-conditioned problems.

    Each step draws a population of tangent vectors v from a normal distribution at the mean m, and
    evaluates them all in one `vmap`. The better half, with weights w by rank, moves the mean:

        m <- retract(m, sum(w v))

    The covariance grows along those vectors and along the recent path of the mean, and is
    transported with it. See Hansen, *The CMA evolution strategy: a tutorial* (2016), and Colutto,
    Frühauf, Fuchs and Scherzer, *The CMA-ES on Riemannian manifolds to reconstruct shapes in 3-D
    voxel images* (2010). Its memory grows with the square of the dimension.

    `grad_norm` is an estimate. Tolerances and success are as for `ParticleSwarm`. A population that
    collapses elsewhere than at a smooth minimum starts again from the best point.

    Args:
        population: The points of a step. By default `4 + 3 log(dim)`. More of them find a better
            minimum of a rugged cost.
        radius: The first standard deviation, in each direction. By default 0.3 times the length of
            x0, or of 1 if that is more. Make it about a third of the region to search.
        key: The source of randomness. By default a fixed key.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> result = rx.minimize(jnp.sum, rx.Sphere(4), solver=rx.CMAES())
        >>> print(f"{result.value:.2f}")
        -2.00
    """

    population: int | None = static(default=None)
    _: KW_ONLY
    key: Array | None = None

    _max_idle_steps: ClassVar[int] = 1000  # The population may roam above the best point.
    _share_of_extent: ClassVar[float] = 0.3

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.population is not None:
            check_count("population", self.population, least=4)

    def _begin(self, space: TangentSpace, axes: Tree, precision: Any) -> _Distribution:
        no_path = jnp.zeros(max(space.manifold.dim, 1), precision)
        return _Distribution(space.x, axes, no_path, no_path)

    def _axes_after(self, search: _Distribution, space: TangentSpace) -> Tree:
        # In a kinked valley, a population can shrink to rounding before it has learnt the shape.
        axes = space.manifold.transport(search.mean, space.x, search.axes)
        learnt = tree.scale(1 / jax.vmap(space.safe_norm)(axes).max(), axes)
        return tree.where(tree.all_finite(learnt), learnt, super()._axes_after(search, space))

    @precise
    def _advance(self, problem: Problem, search: _Distribution, best: Trial, steps: Array) -> Cloud:
        manifold, dim, dtype = problem.manifold, len(search.size_path), search.size_path.dtype
        population = self.population or 4 + int(3 * math.log(dim))
        rates = _Rates.of(dim, population)

        key = jax.random.fold_in(jax.random.key(0) if self.key is None else self.key, steps)
        draws = jax.random.normal(key, (population, dim), dtype)
        reach = lambda draw: manifold.retract(search.mean, _combine(draw, search.axes))
        trials = jax.vmap(lambda draw: try_point(problem, reach(draw)))(draws)

        parents = draws[jnp.argsort(trials.value)[: len(rates.weights)]]
        mean = reach(rates.weights.astype(dtype) @ parents)
        adapted = _adapt(search, parents, rates)
        moved = adapted._replace(mean=mean, axes=_carry(manifold, search.mean, mean, adapted.axes))

        # If no point has a cost, or the mean has nowhere to go, the distribution is too wide.
        usable = jnp.isfinite(trials.value).any() & tree.all_finite(moved)
        search = tree.where(usable, moved, search._replace(axes=tree.scale(1 / 2, search.axes)))
        return Cloud(search, better(best_of(trials), best), trials.x, trials.value, population)


def _combine(coordinates: Array, axes: Tree) -> Tree:
    return jax.tree.map(lambda a: jnp.tensordot(coordinates, a, 1).astype(a.dtype), axes)


def _carry(manifold: Manifold, x: Tree, y: Tree, axes: Tree) -> Tree:
    """Take the axes from x to y by the isometry nearest to the transport: its polar factor.

    A projection shortens some directions. Over many long steps, that would flatten the covariance.
    """

    def by_isometry(ends: tuple[Tree, Tree]) -> Tree:
        origin, end = (TangentSpace(manifold, point) for point in ends)
        basis = orthonormal_basis(origin)
        image = Basis(end, basis.map(lambda v: manifold.transport(origin.x, end.x, v)))
        squares, directions = small_eigh(image.matrix(lambda v: v, image))
        orthonormal = image.transformed(directions / jnp.sqrt(squares) @ directions.T)
        return jax.vmap(lambda axis: orthonormal.vector(basis.products(axis)))(axes)

    if not manifold.dim:
        return axes
    # In a flat space nothing changes, and a basis would mix variables of different units.
    changed = tree.largest(tree.sub(manifold.transport(x, y, axes), axes)) != 0
    return compute_if(changed, by_isometry, (x, y), axes)


def _adapt(old: _Distribution, parents: Array, rates: _Rates) -> _Distribution:
    """The new axes and paths, at the old mean.

    The covariance is updated in the coordinates of the axes, where it is the identity. So no
    ill-conditioned matrix is ever formed.
    """
    dim, weights = parents.shape[1], rates.weights.astype(parents.dtype)
    step = rates.parents**0.5 * weights @ parents  # Standard normal, if selection is blind.
    fade = lambda rate, path, step: (1 - rate) * path + (rate * (2 - rate)) ** 0.5 * step

    # A path longer than that of random steps asks for longer steps.
    size_path = fade(rates.size_path, old.size_path, step)
    random_length = math.sqrt(2) * math.exp(math.lgamma((dim + 1) / 2) - math.lgamma(dim / 2))
    excess = jnp.linalg.norm(size_path) / random_length
    growth = jnp.exp(rates.size_path / rates.damping * (excess - 1))

    # While the size is still catching up, its steps say nothing of the shape.
    catching_up = excess > 1.4 + 2 / (dim + 1)
    shape_path = fade(rates.shape_path, old.shape_path, jnp.where(catching_up, 0, step))
    root = cholesky(
        (1 - rates.rank_one - rates.rank_mu) * jnp.eye(dim, dtype=parents.dtype)
        + rates.rank_one * jnp.outer(shape_path, shape_path)
        + rates.rank_mu * (parents.T * weights) @ parents
    )
    axes = _combine(growth * root.T, old.axes)
    return _Distribution(old.mean, axes, size_path, solve_lower(root, shape_path[:, None])[:, 0])
