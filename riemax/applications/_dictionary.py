"""Dictionary learning with unit-norm atoms."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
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

# Codes on the verge of vanishing converge slowly, and have long stopped moving the atoms by then.
_RTOL = 1e-5
_PROXIMAL_STEPS = 100  # From codes that are nearly right, and far cheaper than the solve.


class Dictionary(Outcome):
    atoms: Array
    codes: Array
    success: Array
    result: rx.Result


@application
def learn_dictionary(
    X: ArrayLike, k: int, penalty: float = 0.1, *, key: Array | None = None, **options: Any
) -> Dictionary:
    """Find k unit vectors, of which each sample combines few: `X ~ codes @ atoms.T`.

    It finds a local minimum of `|X - codes @ atoms.T|^2 / 2 + weight *
    sum(abs(codes))`. Written as `codes = p * q`, with `(p^2 + q^2) / 2` in place of the absolute
    value, the problem is smooth and has the same minima. A poor minimum lacks an atom or two: try
    several keys, and keep the lowest `result.value`.

    Args:
        X: One sample in each row.
        k: The number of atoms, which may exceed the number of features.
        penalty: The weight, as a share in (0, 1) of the samples' root mean square length.
        key: For the random start. By default a fixed key.
        **options: For `rx.minimize`. By default `solver=rx.LBFGS()` and `rtol=1e-5`.

    Returns:
        `atoms`, as unit columns; `codes`, a row for each sample, with exact zeros; `success`;
        `result`.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> atoms = jnp.array([[1.0, 0.0], [0.6, 0.8]])
        >>> X = jnp.concatenate([size * atoms for size in (-2, 1, 3)])
        >>> found = rx.applications.learn_dictionary(X, 2, penalty=0.05)
        >>> print(jnp.sort(abs(found.atoms[0])).round(1))
        [0.6 1. ]
    """
    x = real_array("X", X, 2)
    check_size("k", k)
    valid = require((penalty > 0) & (penalty < 1), f"penalty must lie in (0, 1), got {penalty}")
    weight = jnp.asarray(penalty, x.dtype)
    scale = nonzero(jnp.linalg.norm(x)) / len(x) ** 0.5
    x = x / scale
    factor = rx.Euclidean(len(x), k)
    manifold = rx.Product((rx.Oblique(n=x.shape[1], p=k), factor, factor))
    start = _start(x, k, key_or_default(key))
    result = rx.minimize(
        _cost, manifold, start, (x, weight), **{"solver": rx.LBFGS(), "rtol": _RTOL, **options}
    )
    return Dictionary(
        result.x[0], scale * _codes(*result.x, x, weight), result.success & valid, result
    )


def _unit(p: Array) -> float:
    """Codes are `p * q / unit`. Then the cost curves about as much in p and q as in the atoms."""
    return p.shape[1] / p.shape[0]


def _cost(point: tuple[Array, Array, Array], x: Array, penalty: Array) -> Array:
    atoms, p, q = point
    return jnp.sum((x - p * q / _unit(p) @ atoms.T) ** 2) / 2 + penalty * jnp.sum(p**2 + q**2) / (
        2 * _unit(p)
    )


@functools.partial(jax.jit, static_argnums=1)
def _start(x: Array, k: int, key: Array) -> tuple[Array, Array, Array]:
    """Random atoms and zero codes. One factor is not zero, since `p = q = 0` is stationary."""
    q = jnp.zeros((len(x), k), x.dtype)
    return rx.Oblique(n=x.shape[1], p=k).random_point(key, x.dtype), q + _unit(q) ** 0.5 / 2, q


@jax.jit
def _codes(atoms: Array, p: Array, q: Array, x: Array, penalty: Array) -> Array:
    """Proximal gradient steps, which make zeros exact and leave the saddle `p = q = 0`."""
    step = 1 / jnp.linalg.norm(atoms, 2) ** 2

    def shrink(_: int, codes: Array) -> Array:
        moved = codes + step * (x - codes @ atoms.T) @ atoms
        return jnp.where(abs(moved) > step * penalty, moved - jnp.sign(moved) * step * penalty, 0)

    return jax.lax.fori_loop(0, _PROXIMAL_STEPS, shrink, p * q / _unit(p))
