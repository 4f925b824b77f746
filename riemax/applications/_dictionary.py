"""Dictionary learning with unit-norm atoms."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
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
# A trial of the start need only show which minimum it is heading for.
_SWEEPS, _STEPS_PER_SWEEP = 30, 10
# A gain below this share of the cost per atom is that of more sweeps toward the same minimum.
_LEAST_GAIN = 0.01
_PATIENCE = 10  # Failed trials in a row. One fails by chance if it draws an unhelpful sample.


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

    It finds a local minimum of `|X - codes @ atoms.T|^2 / 2 + weight * sum(abs(codes))`. Written
    as `codes = p * q`, with `(p^2 + q^2) / 2` in place of the absolute value, the problem is smooth
    and has the same minima. A poor minimum wastes an atom and lacks another. So the start replaces
    the least useful atom by a badly fitted sample, for as long as that lowers the cost.

    Args:
        X: One sample in each row.
        k: The number of atoms, which may exceed the number of features.
        penalty: The weight, as a share in (0, 1) of the samples' root mean square length.
        key: For the random start. By default a fixed key.
        **options: For `rx.minimize`, which goes on from that start. By default
            `solver=rx.LBFGS()` and `rtol=1e-5`.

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
    start = _start(lax.stop_gradient(x), k, lax.stop_gradient(weight), key_or_default(key))
    options = {"solver": rx.LBFGS(), "rtol": _RTOL, **options}
    result = rx.minimize(_cost, manifold, start, (x, weight), **options)
    atoms, p, q = result.x
    codes = _shrink(atoms, p * q / _unit(p), x, weight, _PROXIMAL_STEPS)
    return Dictionary(atoms, scale * codes, result.success & valid, result)


def _unit(p: Array) -> float:
    """Codes are `p * q / unit`. Then the cost curves about as much in p and q as in the atoms."""
    return p.shape[1] / p.shape[0]


def _cost(point: tuple[Array, Array, Array], x: Array, penalty: Array) -> Array:
    atoms, p, q = point
    return jnp.sum((x - p * q / _unit(p) @ atoms.T) ** 2) / 2 + penalty * jnp.sum(p**2 + q**2) / (
        2 * _unit(p)
    )


class _Fit(NamedTuple):
    atoms: Array
    codes: Array
    cost: Array


class _Search(NamedTuple):
    best: _Fit
    trials: Array
    failures: Array  # Since the last gain.


@functools.partial(jax.jit, static_argnums=1)
def _start(x: Array, k: int, penalty: Array, key: Array) -> tuple[Array, Array, Array]:
    """Settle from random atoms, then try replacing one atom at a time, and keep what helps."""
    first_key, trial_key = jax.random.split(key)

    def unfinished(search: _Search) -> Array:
        return (search.failures < _PATIENCE) & (search.trials < k + _PATIENCE)

    def try_replacement(search: _Search) -> _Search:
        best, trials, failures = search
        spare = jnp.argmin(_usefulness(best))
        sample = _badly_fitted_sample(best, x, penalty, jax.random.fold_in(trial_key, trials))
        atoms = _point_along(best.atoms, spare, sample)
        trial = _settle(atoms, best.codes.at[:, spare].set(0), x, penalty)
        gained = trial.cost < (1 - _LEAST_GAIN / k) * best.cost
        best = jax.tree.map(functools.partial(jnp.where, gained), trial, best)
        return _Search(best, trials + 1, jnp.where(gained, 0, failures + 1))

    atoms = rx.Oblique(n=x.shape[1], p=k).random_point(first_key, x.dtype)
    first = _settle(atoms, jnp.zeros((len(x), k), x.dtype), x, penalty)
    search = _Search(first, trials=jnp.array(0), failures=jnp.array(0))
    atoms, codes, _ = lax.while_loop(unfinished, try_replacement, search).best
    # One factor is never zero, since a code could not leave the stationary point `p = q = 0`.
    p = jnp.sqrt((abs(codes) + penalty) * _unit(codes))
    return atoms, p, codes * _unit(codes) / p


def _usefulness(fit: _Fit) -> Array:
    """For each atom, the squared error of handing its codes to the atom that is most like it."""
    cosines = jnp.fill_diagonal(fit.atoms.T @ fit.atoms, 0, inplace=False)
    return jnp.sum(fit.codes**2, axis=0) * (1 - jnp.max(cosines**2, axis=0))


def _badly_fitted_sample(fit: _Fit, x: Array, penalty: Array, key: Array) -> Array:
    """A random sample, with odds in proportion to what it would gain from an atom of its own."""
    errors = jnp.linalg.norm(x - fit.codes @ fit.atoms.T, axis=1)
    return jax.random.choice(key, x, p=jnp.maximum(errors - penalty, 0) ** 2)


def _point_along(atoms: Array, j: Array, direction: Array) -> Array:
    """Turn atom j to this direction, unless the direction is zero."""
    length = jnp.linalg.norm(direction)
    return atoms.at[:, j].set(jnp.where(length > 0, direction / nonzero(length), atoms[:, j]))


def _settle(atoms: Array, codes: Array, x: Array, penalty: Array) -> _Fit:
    """Improve the codes and the atoms by turns. Each atom is the best one, given all else."""

    def sweep(_: int, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        atoms, codes = pair
        codes = _shrink(atoms, codes, x, penalty, _STEPS_PER_SWEEP)
        pull = codes.T @ x
        overlap = jnp.fill_diagonal(codes.T @ codes, 0, inplace=False)
        update = lambda j, atoms: _point_along(atoms, j, pull[j] - atoms @ overlap[j])
        return lax.fori_loop(0, len(pull), update, atoms), codes

    atoms, codes = lax.fori_loop(0, _SWEEPS, sweep, (atoms, codes))
    cost = jnp.sum((x - codes @ atoms.T) ** 2) / 2 + penalty * jnp.sum(abs(codes))
    return _Fit(atoms, codes, cost)


@functools.partial(jax.jit, static_argnums=4)
def _shrink(atoms: Array, codes: Array, x: Array, penalty: Array, steps: int) -> Array:
    """Proximal gradient steps on the codes. They make zeros exact, and can leave a zero too."""
    step = 1 / jnp.linalg.norm(atoms, 2) ** 2

    def shrink(_: int, codes: Array) -> Array:
        moved = codes + step * (x - codes @ atoms.T) @ atoms
        return jnp.where(abs(moved) > step * penalty, moved - jnp.sign(moved) * step * penalty, 0)

    return lax.fori_loop(0, steps, shrink, codes)
