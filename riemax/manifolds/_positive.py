"""Arrays of positive numbers, in the metric `sum(u * v / x**2)`: Euclidean in `log(x)`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from riemax._core.checks import check_choice, check_count
from riemax._core.pytree import static
from riemax._core.tree import divide, dot, eps, where
from riemax._jax.compilation import compiled, precise
from riemax._jax.control import by_platform
from riemax._linalg import lapack
from riemax._linalg.matrix import eye_like
from riemax.manifolds._base import Manifold, equal_blocks, membership_tolerance
from riemax.manifolds._scalars import real_dtype
from riemax.manifolds._smooth import cos_sinc, distance
from riemax.manifolds._sphere import Sphere

# Balancing takes under ten rounds for ordinary steps, and dozens for entries that span the whole
# floating range.
_USUAL_BALANCING_ROUNDS = 10
_MAX_BALANCING_ROUNDS = 200


def _above_zero(x: Array) -> Array:
    """Entries stop short of underflow, since the metric divides by them."""
    return jnp.maximum(x, float(jnp.finfo(x.dtype).tiny) / eps(x))


def _grow(x: Array, v: Array) -> Array:
    """`x exp(asinh(v / x))`: positive and increasing in v, like exp, but it cannot overflow."""
    larger = jnp.hypot(x, v) + jnp.where(v < 0, -v, v)
    return _above_zero(jnp.where(v < 0, x * (x / larger), larger))


def _make_positive(a: Array) -> Array:
    largest = lax.stop_gradient(jnp.max(abs(a)))
    return jnp.where(a <= 0, eps(a) * jnp.where(largest > 0, largest, 1), a)


def _random_positive(key: Array, shape: tuple[int, ...], dtype: DTypeLike | None) -> Array:
    return jnp.exp(jax.random.normal(key, shape, real_dtype(dtype)) / 2)


class Positive(Manifold):
    """Arrays of positive numbers, in the metric `sum(u * v / x**2)`, which is Euclidean in
    `log(x)`.

    Args:
        *shape: The shape of a point.
        retraction: `"asinh"` for `v + sqrt(x**2 + v**2)`, or `"exp"` for `x * exp(v / x)`.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> print(f"{rx.Positive(1).dist([1e-3], [1e-3 * jnp.e]):.4f}")
        1.0000
    """

    shape: tuple[int, ...] = static()
    retraction: str = static(default="asinh", kw_only=True)

    def __init__(self, *shape: int, retraction: str = "asinh") -> None:
        for size in shape:
            check_count("each size in shape", size)
        check_choice("retraction", retraction, ("asinh", "exp"))
        self._set(shape=tuple(map(int, shape)), retraction=retraction)

    def _positional(self) -> list[object]:
        return list(self.shape)

    @property
    def dim(self) -> int:
        return math.prod(self.shape)

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Array:
        return _random_positive(key, self.shape, dtype)

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        return dot(u / x, v / x)

    def project(self, x: Array, v: Array) -> Array:
        return v

    def retract(self, x: Array, v: Array) -> Array:
        return self.exp(x, v) if self.retraction == "exp" else _grow(x, v)

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        return v / x * y

    def egrad_to_rgrad(self, x: Array, g: Array) -> Array:
        return x * g * x

    def connection(self, x: Array, u: Array, v: Array, dv: Array) -> Array:
        return dv - u / x * v

    def exp(self, x: Array, v: Array) -> Array:
        return _above_zero(x * jnp.exp(v / x))

    def log(self, x: Array, y: Array) -> Array:
        return x * _log_ratio(x, y)

    def dist(self, x: Array, y: Array) -> Array:
        return distance(jnp.sum(_log_ratio(x, y) ** 2))

    def parallel_transport(self, x: Array, y: Array, v: Array) -> Array:
        return self.transport(x, y, v)

    def nearest(self, a: Array) -> Array:
        """a, with entries that are not positive raised to rounding level."""
        return _make_positive(a)

    def _storable(self, x: Array, error: Array) -> Array:
        return jnp.maximum(x, 2 * error)

    def _restore(self, x: Array) -> Array:
        return x

    def _sizes(self, x: Array, v: Array) -> Array:
        return abs(v / x)

    def _blocks(self, x: Array) -> tuple[Any, Any]:
        return equal_blocks(x, self.shape, self.dim)

    def _contains(self, x: Array, tol: float) -> Array:
        return jnp.all(x > 0)


def _log_ratio(x: Array, y: Array) -> Array:
    close = abs(y - x) < x / 2
    return jnp.where(close, jnp.log1p(jnp.where(close, y - x, 0) / x), jnp.log(y) - jnp.log(x))


class _Fisher(Manifold):
    """Positive arrays with prescribed sums, in the Fisher metric `sum(u * v / x)`."""

    n: int = static()

    def __post_init__(self) -> None:
        check_count("n", self.n)

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        return dot(u / x, v)

    def retract(self, x: Array, v: Array) -> Array:
        return self.nearest(_grow(x, v))

    def transport(self, x: Array, y: Array, v: Array) -> Array:
        # The factor keeps lengths, which projection alone would blow up near the boundary.
        return self.project(y, v * jnp.sqrt(y / x))

    def egrad_to_rgrad(self, x: Array, g: Array) -> Array:
        return self.project(x, x * g)

    def connection(self, x: Array, u: Array, v: Array, dv: Array) -> Array:
        return self.project(x, dv - u / x * v / 2)

    def hessian_at(self, x: Array, g: Array) -> Callable[[Array, Array], Array]:
        rate = self.egrad_to_rgrad(x, g) / x
        return lambda u, dg: self.project(x, x * dg + rate * u / 2)

    def _storable(self, x: Array, error: Array) -> Array:
        return jnp.maximum(x, 2 * error)

    def _restore(self, x: Array) -> Array:
        return jnp.where(jnp.all(x > 0), self.nearest(x), x)


class Simplex(_Fisher):
    """Probability vectors with n positive entries, in the Fisher metric `sum(u * v / x)`.

    The square roots of the entries lie on a sphere, whose geodesics these are; `exp` is NaN past
    the boundary.

    Args:
        n: The length of a point.

    Examples:
        >>> import riemax as rx
        >>> print(rx.Simplex(3).nearest([1, 1, 2]))
        [0.25 0.25 0.5 ]
    """

    @property
    def dim(self) -> int:
        return self.n - 1

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Array:
        return self.nearest(_random_positive(key, (self.n,), dtype))

    def project(self, x: Array, v: Array) -> Array:
        return v - x * jnp.sum(v)

    def exp(self, x: Array, v: Array) -> Array:
        square = self.inner(x, v, v) / 4
        cos, sinc = cos_sinc(square)
        growth = cos + sinc * v / (2 * x)
        return self.nearest(x * growth**2) * jnp.where(
            jnp.all(growth > 0) & (square < jnp.pi**2), 1, jnp.nan
        )

    def log(self, x: Array, y: Array) -> Array:
        return 2 * jnp.sqrt(x) * Sphere(self.n).log(jnp.sqrt(x), jnp.sqrt(y))

    def dist(self, x: Array, y: Array) -> Array:
        return 2 * Sphere(self.n).dist(jnp.sqrt(x), jnp.sqrt(y))

    def parallel_transport(self, x: Array, y: Array, v: Array) -> Array:
        start, end = jnp.sqrt(x), jnp.sqrt(y)
        return end * Sphere(self.n).parallel_transport(start, end, v / start)

    def nearest(self, a: Array) -> Array:
        """a scaled to sum to 1. Entries that are not positive first rise to rounding level."""
        a = _make_positive(a)
        return _above_zero(a / jnp.sum(a))

    def _contains(self, x: Array, tol: float) -> Array:
        return jnp.all(x > 0) & (abs(jnp.sum(x) - 1) <= tol)


def _column_shifts(x: Array, excess: Array, noise: float) -> Array:
    """The changes in the columns' logarithms that add `excess` to their sums, rows kept at 1.

    `noise` is the rounding error of `excess`.
    """
    identity = eye_like(x)
    links = x.T @ x * (1 - identity)
    degrees = jnp.sum(links, axis=0)
    # A graph Laplacian, plus a term that fixes its constant mode and one that keeps nearly separate
    # blocks solvable.
    ridge = noise + len(x) * eps(x) * jnp.max(degrees)
    return lapack.solve(identity * (degrees + ridge) - links + jnp.mean(degrees) / len(x), excess)


def _remove_sums(x: Array, v: Array) -> Array:
    # Twice: near a permutation, the rounding of a row's large entry would otherwise outweigh all
    # its small ones.
    for _ in range(2):
        v = v - x * jnp.sum(v, axis=1, keepdims=True)
    shifts = _column_shifts(x, jnp.sum(v, axis=0), eps(x) ** 2)
    return v - x * (shifts - (x @ shifts)[:, None])


class _Balancing(NamedTuple):
    x: Array
    error: Array
    rounds: Array


def _unbalanced(a: Array) -> _Balancing:
    return _Balancing(a, jnp.array(jnp.inf, a.dtype), jnp.int32(0))


def _balancing_round(state: _Balancing) -> _Balancing:
    """Sinkhorn's sweep, which alone crawls near the boundary, and a damped Newton step.

    Afterwards the rows sum to 1, and the error is that of the columns.
    """
    unit = lambda x, axis: _above_zero(x / jnp.sum(x, axis, keepdims=True))
    x = unit(unit(state.x, 0), 1)
    shifts = _column_shifts(x, 1 - jnp.sum(x, axis=0), eps(x))
    spread = jnp.ptp(shifts) + eps(x)
    x = unit(x * jnp.exp((shifts - jnp.max(shifts)) * jnp.log1p(spread) / spread), 1)
    return _Balancing(x, jnp.max(abs(jnp.sum(x, axis=0) - 1)), state.rounds + 1)


def _is_unfinished(state: _Balancing) -> Array:
    return state.error > membership_tolerance(state.x) / 10


@jax.custom_jvp
@precise
def _balance(a: Array) -> Array:
    """Scale the rows and columns of a positive matrix to sum to 1. NaN if that fails."""
    going = lambda state: _is_unfinished(state) & (state.rounds < _MAX_BALANCING_ROUNDS)
    end = lax.while_loop(going, _balancing_round, _unbalanced(a))
    return jnp.where(end.error <= membership_tolerance(a), end.x, jnp.nan)


@_balance.defjvp
@precise
def _balance_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    x = _balance(*primals)
    return x, _remove_sums(x, x / primals[0] * tangents[0])


@compiled
def _balance_in_fixed_rounds(a: Array) -> Array:
    """What those leave undone is spread evenly, as by Altschuler, Weed and Rigollet (2017)."""

    def advance(state: _Balancing, _: None) -> tuple[_Balancing, None]:
        return where(_is_unfinished(state), _balancing_round(state), state), None

    end, _ = lax.scan(advance, _unbalanced(a), length=_USUAL_BALANCING_ROUNDS)
    x = end.x / jnp.maximum(jnp.sum(end.x, axis=0, keepdims=True), 1)
    lack_of_rows, lack_of_columns = (jnp.maximum(1 - jnp.sum(x, axis), 0) for axis in (1, 0))
    x += jnp.outer(lack_of_rows, lack_of_columns) * divide(1, jnp.sum(lack_of_rows))
    return jnp.where(_is_unfinished(end), _above_zero(x), end.x)


class DoublyStochastic(_Fisher):
    """Positive n-by-n matrices whose rows and columns sum to 1.

    The metric is Fisher's, `sum(u * v / x)`.

    The geometry follows Douik and Hassibi, *Manifold optimization over the set of doubly stochastic
    matrices* (2019).

    Args:
        n: The number of rows and of columns.

    Examples:
        >>> import riemax as rx
        >>> print(rx.DoublyStochastic(2).nearest([[9, 1], [1, 1]]).round(4))
        [[0.75 0.25]
         [0.25 0.75]]
    """

    @property
    def dim(self) -> int:
        return (self.n - 1) ** 2

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Array:
        return _balance(_random_positive(key, (self.n, self.n), dtype))

    def project(self, x: Array, v: Array) -> Array:
        return _remove_sums(x, v)

    def nearest(self, a: Array) -> Array:
        """a with rows and columns scaled. Entries of 0 or less first rise to rounding level."""
        return _balance(_make_positive(a))

    def _take_step(self, x: Array, v: Array) -> Array:
        without_waiting = lambda x, v: _balance_in_fixed_rounds(_grow(x, v))
        return by_platform(self.retract, without_waiting, x, v)

    def _contains(self, x: Array, tol: float) -> Array:
        return jnp.all(x > 0) & jnp.all(abs(jnp.stack([x.sum(0), x.sum(1)]) - 1) <= tol)
