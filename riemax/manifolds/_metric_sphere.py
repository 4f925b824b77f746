"""The unit sphere with a metric that varies from point to point."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import DTypeLike

from riemax._core.checks import check_count
from riemax._core.pytree import static
from riemax._core.tree import dot
from riemax.manifolds._base import Manifold
from riemax.manifolds._calls.users import closed
from riemax.manifolds._sphere import Sphere


class MetricSphere(Manifold):
    """Real unit vectors of length n, in the metric `u' M(x) v` for a smooth, definite M(x).

    A metric near the Hessian preconditions every solver. See table 1 of Mor, Shustin and Avron,
    *Solving Trust Region Subproblems Using Riemannian Optimization*. The Hessian comes from the
    Levi-Civita connection, so it is right away from stationary points too.

    Args:
        n: The length of a point.
        multiply: `(x, v) -> M(x) v`. The arguments of a `jax.tree_util.Partial` can be traced and
            batched.
        solve: `(x, v) -> M(x)^-1 v`.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> weights = jnp.array([1.0, 4.0, 9.0])
        >>> sphere = rx.MetricSphere(3, lambda x, v: weights * v, lambda x, v: v / weights)
        >>> print(sphere.norm([1, 0, 0], [0, 0, 1]))
        3.0
    """

    n: int = static()
    multiply: Callable[..., Array]
    solve: Callable[..., Array]

    _has_users_code = True

    def __post_init__(self) -> None:
        check_count("n", self.n)
        for name, function in (("multiply", self.multiply), ("solve", self.solve)):
            if not callable(function):
                raise TypeError(
                    f"{name} must be a function (x, v) -> v, got {type(function).__name__}"
                )
            self._set(**{name: function if isinstance(function, Partial) else Partial(function)})

    def _with_closed_functions(self) -> "MetricSphere":
        multiply, solve = (
            closed(function, (self.n,), 2) for function in (self.multiply, self.solve)
        )
        return self._replace(multiply=multiply, solve=solve)

    def _run_functions(self) -> Any:
        x = jnp.zeros(self.n)
        return self.multiply(x, x), self.solve(x, x)

    def _positional(self) -> list[object]:
        return [self.n]

    @property
    def dim(self) -> int:
        return self.n - 1

    def _solve(self, x: Array, v: Array) -> Array:
        return self.solve(x, v).astype(v.dtype)

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Array:
        return Sphere(self.n).random_point(key, dtype)

    def inner(self, x: Array, u: Array, v: Array) -> Array:
        return dot(u, self.multiply(x, v).astype(v.dtype))

    def project(self, x: Array, v: Array) -> Array:
        normal = self._solve(x, x)
        return v - dot(x, v) / dot(x, normal) * normal

    def retract(self, x: Array, v: Array) -> Array:
        return Sphere(self.n).retract(x, v)

    def egrad_to_rgrad(self, x: Array, g: Array) -> Array:
        # The part of g along x has no effect, but near a solution it is large and would cancel only
        # after the solve.
        return self.project(x, self._solve(x, Sphere(self.n).project(x, g)))

    def connection(self, x: Array, u: Array, v: Array, dv: Array) -> Array:
        change = lambda along, w: jax.jvp(
            lambda y: self.multiply(y, w).astype(w.dtype), (x,), (along,)
        )[1]
        koszul = change(u, v) + change(v, u) - jax.grad(self.inner)(x, u, v)
        return self.project(x, dv + self._solve(x, koszul) / 2)

    def nearest(self, a: Array) -> Array:
        return Sphere(self.n).nearest(a)

    def _contains(self, x: Array, tol: float) -> Array:
        return Sphere(self.n)._contains(x, tol)
