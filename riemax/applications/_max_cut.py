"""Max-cut, by the Burer-Monteiro factorisation of its semidefinite relaxation."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import riemax as rx
from riemax._core.analytic import analytic
from riemax.applications._duality import certify
from riemax.applications._inputs import (
    application,
    check_size,
    key_or_default,
    real_operator,
    symmetric_operator,
)
from riemax.applications._outcome import Outcome


class Cut(Outcome):
    sides: Array
    weight: Array
    bound: Array
    gap: Array
    success: Array
    result: rx.Result


@application
def max_cut(
    W: Any,
    *,
    rank: int | None = None,
    roundings: int = 100,
    key: Array | None = None,
    **options: Any,
) -> Cut:
    """Split a graph in two so that the edges across weigh much, and bound what any split can reach.

    It relaxes each vertex's sign to a unit vector (Burer and Monteiro, 2003) and rounds by random
    hyperplanes (Goemans and Williamson, 1995). The bound comes from the dual problem and holds even
    if the solve fails, except with the small probability that `rx.btrs` allows a matrix-free
    certificate.

    Args:
        W: The symmetric matrix of edge weights, dense or sparse. Weights may be negative.
        rank: The length of the unit vectors. By default just above `sqrt(2 n)`, where local minima
            are almost always global. A lower one is faster, and enough if `success` is true.
        roundings: The number of hyperplanes to try.
        key: For the start, the hyperplanes and the certificate. By default a fixed key.
        **options: For `rx.minimize`. The solver is `rx.ConjugateGradient()` by default.

    Returns:
        `sides`, 1 or -1 for each vertex; the `weight` of that cut; `bound`, which no cut exceeds;
        `gap`, the most by which `bound` can exceed the relaxation's optimum; `success`, which says
        that this gap is closed, not that the cut is the best; `result`.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> pentagon = jnp.roll(jnp.eye(5), 1, axis=0) + jnp.roll(jnp.eye(5), -1, axis=0)
        >>> cut = rx.applications.max_cut(pentagon)
        >>> print(f"{cut.weight:.0f} {cut.bound:.2f}")
        4 4.52
    """
    w, (n, _), dtype = real_operator("W", W)
    w, valid = symmetric_operator("W", w, n, dtype)
    rank = math.isqrt(2 * n) + 1 if rank is None else rank
    check_size("rank", rank, least=2)
    check_size("roundings", roundings)
    start_key, rounding_key, certificate_key = jax.random.split(key_or_default(key), 3)

    manifold = rx.Oblique(n=rank, p=n)
    x0 = manifold.random_point(start_key, dtype)
    result = rx.minimize(
        _agreement, manifold, x0, (w,), **{"solver": rx.ConjugateGradient(), **options}
    )
    certificate = certify(w, result.x.T, 1, certificate_key)
    total = w.quadratic_form(jnp.ones(n, dtype))
    sides, gap = _round(result.x, w, roundings, rounding_key), result.value - certificate.bound
    weight, bound = (total - w.quadratic_form(sides)) / 4, (total - certificate.bound) / 4
    stored = [a.ravel() for a in jax.tree.leaves(w) if a.dtype.kind == "f"]
    closed = certificate.closes(gap, 4 * bound, jnp.concatenate([jnp.zeros(0, dtype), *stored]))
    return Cut(sides.astype(int), weight, bound, gap / 4, closed & valid, result)


@analytic
def _agreement(y: Array, w: rx.Operator) -> Array:
    return w.quadratic_form(y.T)


@functools.partial(jax.jit, static_argnums=2)
def _round(y: Array, w: rx.Operator, roundings: int, key: Array) -> Array:
    cuts = jnp.where(y.T @ jax.random.normal(key, (len(y), roundings), y.dtype) < 0, -1, 1).astype(
        y.dtype
    )
    return cuts[:, jnp.argmin(jnp.sum(cuts * (w @ cuts), axis=0))]
