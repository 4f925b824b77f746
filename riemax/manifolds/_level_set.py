"""A manifold from its defining equations alone."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import DTypeLike

from riemax._core.arguments import explained
from riemax._core.arrays import make_readable
from riemax._core.checks import check_count, is_traced
from riemax._core.labels import align
from riemax._core.pytree import static
from riemax._core.tree import all_finite, divide, eps, norm, scramble, where
from riemax._jax.compilation import compiled
from riemax._jax.control import by_platform
from riemax._linalg.svd import pseudoinverse, thin_svd
from riemax.manifolds._base import Submanifold
from riemax.manifolds._calls.users import closed
from riemax.manifolds._scalars import real_dtype

# From afar, Newton's method halves its distance to a quadric at each step: this allows about 1e15.
_NEWTON_STEPS = 60
# Enough for a step as long as the radius of curvature.
_FEW_NEWTON_STEPS = 7
# What stands in for a step that is too long for those, as shares of it or of the point's length.
_SHORTER_STEPS = tuple(4.0**-k for k in range(1, 8))
# After one small step the point is right, and after two so are its derivatives.
_SMALL_STEPS = 2
# A random start may lie outside the domain of h, or where Newton's method fails.
_MAX_DRAWS = 100
# Singular values of the Jacobian below this many ulps of the largest are those of redundant
# equations.
_RANK_ULPS = 100


class _Newton(NamedTuple):
    x: Array
    small_steps: Array


@jax.custom_batching.custom_vmap
def _any_in_batch(flag: Array) -> Array:
    """One flag for a whole batch, so that under vmap a `cond` on it still skips its branch."""
    return flag


@_any_in_batch.def_vmap
def _reduce_over_batch(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _any_in_batch(flags.any()), False


class LevelSet(Submanifold):
    """The real arrays x with `h(x, *args) = 0`, in the metric of the ambient space.

    Tangent spaces and Hessians come from the derivatives of h. The retraction, which has second
    order, and `nearest` take least-norm Newton steps back to the set, and give NaN if those do not
    converge. Each step factorises the Jacobian, so this suits few equations.

    Args:
        h: A smooth function that returns a real number, an array or a tree of them. Its Jacobian
            must have one rank on the whole set. Equations may repeat each other, as those of
            `x.T @ x - eye` do.
        shape: The shape of a point, or its length.
        args: Further arguments of h. Arrays among them may be traced and batched.
        rank: The number of independent equations. By default it is measured at an arbitrary array;
            when h or `args` is traced, all equations count. `contains` is false wherever the rank
            differs.

    Examples:
        >>> import riemax as rx
        >>> ellipse = rx.LevelSet(lambda x: x[0] ** 2 / 4 + x[1] ** 2 - 1, 2)
        >>> print(ellipse.dim, ellipse.nearest([3, 0]).round(4))
        1 [2. 0.]
    """

    h: Callable[..., Any] = static()
    shape: Any = static()
    args: tuple[Any, ...] = dataclasses.field(default=(), kw_only=True)
    rank: Any = static(default=None, kw_only=True)

    _has_users_code = True

    def __post_init__(self) -> None:
        if not callable(self.h):
            raise TypeError(f"h must be a function, got {self.h!r}")
        if not isinstance(self.args, tuple):
            raise TypeError(
                f"args must be a tuple, got {type(self.args).__name__}; "
                "write args=(a,) for one argument"
            )
        shape = (self.shape,) if isinstance(self.shape, numbers.Number) else tuple(self.shape)
        for size in shape:
            check_count("each size in shape", size)
        self._set(shape=tuple(map(int, shape)), args=make_readable("args", align(self.args)))
        if self.rank is None:
            with explained("function h"):
                self._set(rank=self._measure_rank())
        check_count("rank", self.rank)
        if self.dim < 0:
            raise ValueError(
                f"rank must be at most the {math.prod(shape)} entries of a point, got {self.rank}"
            )

    def _with_closed_functions(self) -> "LevelSet":
        if self.h is _apply:
            return self
        return self._replace(h=_apply, args=(closed(self.h, self.shape, 1, self.args),))

    def _run_functions(self) -> Any:
        return self._residual(jnp.zeros(self.shape))

    def _measure_rank(self) -> int:
        jacobian = _probe_jacobian(self)
        if is_traced(jacobian) or not np.isfinite(jacobian).all():
            return len(jacobian)
        return int(_numerical_rank(np.asarray(jacobian), np))

    def _residual(self, x: Array) -> Array:
        values, _ = ravel_pytree(self.h(x, *self.args))
        if jnp.iscomplexobj(values):
            raise TypeError(f"h must return real numbers, got {values.dtype}")
        return values.astype(x.dtype)

    def _jacobian(self, x: Array) -> Array:
        return jax.jacrev(self._residual)(x).reshape(-1, x.size)

    def _linearize(self, x: Array) -> tuple[Array, Array, Array]:
        """Weights for unit gradients, the Jacobian so weighted, and its pseudoinverse."""
        jacobian = self._jacobian(x)
        weights = lax.stop_gradient(_row_weights(jacobian, jnp))
        jacobian = weights[:, None] * jacobian
        return weights, jacobian, pseudoinverse(jacobian, _RANK_ULPS * eps(x))

    def _correction(self, x: Array) -> Array:
        weights, _, inverse = self._linearize(x)
        return (inverse @ (weights * self._residual(x))).reshape(x.shape)

    @property
    def dim(self) -> int:
        return math.prod(self.shape) - self.rank

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Array:
        def draw(state: tuple[Array, Array]) -> tuple[Array, Array]:
            start = jax.random.normal(
                jax.random.fold_in(key, state[0]), self.shape, real_dtype(dtype)
            )
            return state[0] + 1, lax.stop_gradient(self.nearest(start))

        failed = lambda state: (state[0] < _MAX_DRAWS) & ~all_finite(state[1])
        return lax.while_loop(
            failed, draw, (jnp.int32(0), jnp.full(self.shape, jnp.nan, real_dtype(dtype)))
        )[1]

    def project(self, x: Array, v: Array) -> Array:
        _, jacobian, inverse = self._linearize(x)
        return v - (inverse @ (jacobian @ v.ravel())).reshape(v.shape)

    def retract(self, x: Array, v: Array) -> Array:
        return self.nearest(x + v)

    def hessian_at(self, x: Array, g: Array) -> Callable[[Array, Array], Array]:
        weights, jacobian, inverse = self._linearize(x)
        multipliers = weights * (g.ravel() @ inverse)
        _, curvature = jax.linearize(jax.grad(lambda y: multipliers @ self._residual(y)), x)

        def hessian(u: Array, dg: Array) -> Array:
            v = dg - curvature(u)
            return v - (inverse @ (jacobian @ v.ravel())).reshape(v.shape)

        return hessian

    def nearest(self, a: Array) -> Array:
        """A point near a; the nearest one to first order in their distance."""
        return self._land(a, _NEWTON_STEPS, skip_idle_steps=True)

    def _take_step(self, x: Array, v: Array) -> Array:
        return by_platform(self.retract, self._longest_step_that_lands, x, v)

    @compiled
    def _longest_step_that_lands(self, x: Array, v: Array) -> Array:
        """A fixed number of Newton steps, from several lengths of v side by side."""
        within_x = lax.stop_gradient(jnp.minimum(divide(norm(x), norm(v)), 1))
        shares = jnp.stack([jnp.ones_like(within_x), *(within_x * s for s in _SHORTER_STEPS)])
        land = lambda share: self._land(x + share * v, _FEW_NEWTON_STEPS, skip_idle_steps=False)
        landed = jax.vmap(lambda share: all_finite(land(share)))(shares)
        # Once more, so that no derivative passes through the attempts that failed.
        return land(shares[jnp.argmax(landed)])

    def _land(self, a: Array, steps: int, skip_idle_steps: bool) -> Array:
        """Newton's method from a. The result is NaN if the steps are not enough."""

        def step(state: _Newton) -> _Newton:
            correction = self._correction(state.x)
            small = norm(correction) <= eps(a) ** 0.5 * norm(state.x) + _RANK_ULPS * eps(a)
            return _Newton(state.x - correction, jnp.where(small, state.small_steps + 1, 0))

        def advance(state: _Newton, _: None) -> tuple[_Newton, None]:
            going = (state.small_steps < _SMALL_STEPS) & all_finite(state.x)
            if skip_idle_steps:
                stepped = lax.cond(_any_in_batch(going), step, lambda same: same, state)
            else:
                stepped = step(state)
            return where(going, stepped, state), None

        # A scan, since reverse-mode autodiff cannot pass through a while loop.
        end, _ = lax.scan(advance, _Newton(a, jnp.int32(0)), length=steps)
        solved = (end.small_steps >= _SMALL_STEPS) & self._solves(
            lax.stop_gradient(end.x), eps(a) ** 0.5
        )
        return end.x * jnp.where(solved, 1, jnp.nan)

    def _solves(self, x: Array, tol: float) -> Array:
        """Whether each equation holds to what a relative change of x by `tol` would explain."""
        slopes = jnp.linalg.norm(self._jacobian(x), axis=1)
        return jnp.all(abs(self._residual(x)) <= slopes * (tol * norm(x) + _RANK_ULPS * eps(x)))

    def _contains(self, x: Array, tol: float) -> Array:
        return self._solves(x, tol) & (_numerical_rank(self._jacobian(x), jnp) == self.rank)


def _apply(x: Array, function: Callable[[Array], Any]) -> Any:
    return function(x)


def _row_weights(jacobian: Any, xp: Any) -> Any:
    lengths = xp.linalg.norm(jacobian, axis=1)
    return 1 / xp.where(lengths > 0, lengths, 1)


def _numerical_rank(jacobian: Any, xp: Any) -> Any:
    weighted = _row_weights(jacobian, xp)[:, None] * jacobian
    values = np.linalg.svd(weighted, compute_uv=False) if xp is np else thin_svd(weighted)[1]
    return xp.sum(values > _RANK_ULPS * eps(values) * values[0])


@compiled
def _probe_jacobian(manifold: LevelSet) -> Array:
    # Entries between 0 and 1 lie in the domain of most functions.
    return manifold._jacobian(0.5 + 0.4 * scramble(manifold.shape, real_dtype(None)))
