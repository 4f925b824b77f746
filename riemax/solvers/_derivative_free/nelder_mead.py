"""The simplex method of Nelder and Mead, which reads only values of the cost."""

import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.tree import Tree
from riemax._jax.control import when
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


class _Simplex(NamedTuple):
    vertices: Tree
    values: Array  # Infinite where they are not yet known.
    awaits_values: Array


class NelderMead(DirectSearch):
    """A local search that never differentiates the cost, for up to a few dozen unknowns.

    It keeps a simplex of `dim + 1` points. A step reflects the worst one, w, through the centroid c
    of the others, and may try a longer or a shorter move:

        w <- c + t (c - w),  with t = 1, 1 + 2 / dim, or plus or minus 3/4 - 1 / (2 dim)

    If none helps, the simplex shrinks toward its best point. These factors are those of Gao and
    Han, *Implementing the Nelder-Mead simplex algorithm with adaptive parameters* (2012). The sums
    are taken in the tangent space of the best point, so the manifold needs no `log`.

    `grad_norm` is an estimate. Tolerances and success are as for `ParticleSwarm`. A simplex that
    collapses elsewhere than at a smooth minimum starts again, until that gains nothing.

    Args:
        radius: The length of the first edges. By default a tenth of the length of x0, or of 1 if
            that is more.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> result = rx.minimize(jnp.sum, rx.Sphere(4), solver=rx.NelderMead())
        >>> print(f"{result.value:.2f}")
        -2.00
    """

    _max_steps: ClassVar[int] = 50_000  # A step takes only one or two evaluations.
    _max_idle_steps: ClassVar[int] = 2000
    _share_of_extent: ClassVar[float] = 0.1

    def _begin(self, space: TangentSpace, axes: Tree, precision: Any) -> _Simplex:
        prepend = lambda first, others: jnp.concatenate([first[None], others])
        vertices = jax.tree.map(prepend, space.x, jax.vmap(space.retract)(axes))
        unknown = jnp.full(max(space.manifold.dim, 1) + 1, jnp.inf, precision)
        return _Simplex(vertices, unknown, awaits_values=jnp.array(True))

    def _advance(self, problem: Problem, search: _Simplex, best: Trial, steps: Array) -> Cloud:
        evaluate_all = lambda cloud: _evaluate_all(problem, cloud.search, cloud.best)
        replace_worst = lambda cloud: _replace_worst(problem, cloud.search, cloud.best)
        cloud = when(search.awaits_values, evaluate_all, _as_cloud(search, best, 0))
        return when(~search.awaits_values, replace_worst, cloud)


def _as_cloud(simplex: _Simplex, best: Trial, cost_evals: Any) -> Cloud:
    return Cloud(simplex, best, simplex.vertices, simplex.values, jnp.int32(cost_evals))


def _evaluate_all(problem: Problem, simplex: _Simplex, best: Trial) -> Cloud:
    trials = jax.vmap(functools.partial(try_point, problem))(simplex.vertices)
    simplex = _Simplex(trials.x, trials.value, awaits_values=jnp.array(False))
    return _as_cloud(simplex, better(best_of(trials), best), len(trials.value))


def _replace_worst(problem: Problem, simplex: _Simplex, best: Trial) -> Cloud:
    vertices, values = tree.index((simplex.vertices, simplex.values), jnp.argsort(simplex.values))
    dim = max(len(values) - 1, 2)
    expansion, contraction, shrinkage = 1 + 2 / dim, 3 / 4 - 1 / (2 * dim), 1 - 1 / dim

    space = TangentSpace(problem.manifold, tree.index(vertices, 0))
    edges = jax.vmap(lambda vertex: space.project(tree.sub(vertex, space.x)))(vertices)
    edges = jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), a, 0), edges)
    centroid = jax.tree.map(lambda a: a[:-1].mean(axis=0), edges)
    away = tree.sub(centroid, tree.index(edges, -1))
    try_factor = lambda t: try_point(problem, space.retract(tree.axpy(t, away, centroid)))

    reflected = try_factor(1.0)
    expands, contracts = reflected.value < values[0], reflected.value >= values[-2]
    side = jnp.where(reflected.value < values[-1], 1, -1)
    factor = jnp.where(expands, expansion, side * contraction)
    second = when(expands | contracts, lambda _: try_factor(factor), reflected)
    new = better(second, reflected)

    shrinks = contracts & ~(second.value < jnp.minimum(reflected.value, values[-1]))
    set_last = lambda stack, last: stack.at[-1].set(last)
    with_new = jax.tree.map(set_last, vertices, new.x)
    replaced = _Simplex(with_new, set_last(values, new.value), awaits_values=shrinks)

    def shrink(simplex: _Simplex) -> _Simplex:
        nearer = jax.vmap(space.retract)(tree.scale(shrinkage, edges))
        return simplex._replace(vertices=nearer, values=values.at[1:].set(jnp.inf))

    return _as_cloud(when(shrinks, shrink, replaced), better(new, best), 1 + (expands | contracts))
