"""The change of variables `y = L'x` that makes the norm `sqrt(x'Mx)` Euclidean, for `M = L L'`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.pytree import Pytree
from riemax._linalg import lapack
from riemax._linalg.direct.root import SparseRoot
from riemax._linalg.matrix import (
    allowed_asymmetry,
    relative_rounding,
    unit_norm,
)
from riemax._linalg.operators import Operator
from riemax.subproblem._certificate import widen_gap
from riemax.subproblem._input import Request
from riemax.subproblem._result import Solution

_POWER_STEPS = 3  # An allowance for rounding needs only the order of magnitude.


class Factor(Pytree):
    """L: lower triangular, or the vector of a diagonal. NaN unless M is symmetric and definite."""

    lower: Array

    @classmethod
    def of(cls, m: Array | Operator) -> "Factor":
        if isinstance(m, Operator):
            root = SparseRoot(m)
            return _SparseFactor(jnp.where(root.is_valid(), 1, jnp.float32("nan")), root)
        if m.ndim == 1:
            return cls(jnp.where(m > 0, jnp.sqrt(m), jnp.nan))
        symmetric = jnp.all(abs(m - m.T) <= allowed_asymmetry(m) * jnp.max(abs(m)))
        return cls(jnp.where(symmetric, lapack.cholesky(m), jnp.nan))

    def to_euclidean(self, x: Array) -> Array:
        return self.lower * x if self.lower.ndim == 1 else x @ self.lower

    def from_euclidean(self, y: Array) -> Array:
        return self._solve(y, "T")

    def gradient_to_euclidean(self, g: Array) -> Array:
        return self._solve(g, "N")

    def gradient_from_euclidean(self, g: Array) -> Array:
        return self.lower * g if self.lower.ndim == 1 else self.lower @ g

    def _solve(self, v: Array, transpose: str) -> Array:
        if self.lower.ndim == 1:
            return (v.T / self.lower).T
        return lapack.solve_triangular(self.lower, v, lower=True, trans=transpose)


class _SparseFactor(Factor):
    """L stays on the host. `lower` only says whether it exists."""

    root: SparseRoot

    def to_euclidean(self, x: Array) -> Array:
        return self.root.multiply_adjoint(x)

    def gradient_from_euclidean(self, g: Array) -> Array:
        return self.root.multiply(g)

    def _solve(self, v: Array, transpose: str) -> Array:
        return self.root.solve(v) if transpose == "N" else self.root.solve_adjoint(v)


class _Congruent(Operator):
    """L^-1 A L^-T."""

    operator: Operator
    factor: Factor

    @property
    def shape(self) -> Any:
        return self.operator.shape

    @property
    def T(self) -> Operator:
        return self._replace(operator=self.operator.T)

    def _symmetric_part(self) -> Operator:
        return self._replace(operator=self.operator._symmetric_part())

    def _apply(self, v: Array) -> Array:
        return self.factor.gradient_to_euclidean(self.operator @ self.factor.from_euclidean(v))


def in_euclidean_norm(request: Request, factor: Factor) -> Request:
    return request._replace(
        operator=_Congruent(request.operator, factor),
        b=factor.gradient_to_euclidean(request.b),
        x0=None if request.x0 is None else factor.to_euclidean(request.x0),
        given=(request, factor),
    )


def in_given_norm(solution: Solution, request: Request) -> Solution:
    """The way back, for the solution of such a request. Its gap allows for the trip's rounding."""
    if request.given is None:
        return solution
    given, factor = request.given
    solution = solution._replace(x=factor.from_euclidean(solution.x))
    if len(given.norm.shape) == 1:
        return solution
    a, m, mu, radius = given.operator, given.norm, solution.multiplier, given.radius

    def lengthen(_: int, y: Array) -> Array:
        """The power method, for the point of the unit sphere whose terms cancel most."""
        pull = factor.gradient_to_euclidean(jnp.sign(y) * (_entrywise_abs(m) @ abs(y)))
        return factor.from_euclidean(unit_norm(pull)[0])

    # Rounding may hide that this point is better than x.
    noise = tree.scramble(given.b.shape, given.b.dtype)
    y = lax.fori_loop(0, _POWER_STEPS, lengthen, noise)
    x = solution.x
    # With random weights, a product shows the size of its terms.
    at_x, at_y, image = jax.vmap(a.__matmul__)(jnp.stack([noise * x, noise * y, y]))
    rounding = relative_rounding(x)
    blur = rounding * abs(y) @ abs(at_y) + abs(mu) * _blur(m, y)
    hidden = jnp.maximum(blur - (y @ image - mu) / 2, 0) * radius * radius
    error = rounding * abs(x) @ (abs(at_x) + abs(given.b)) + hidden
    return allow_for_norm(widen_gap(solution, error, radius, given.tol), given)


def allow_for_norm(solution: Solution, request: Request) -> Solution:
    """Widen the gap by what rounding does to `x'Mx`, whose terms may cancel."""
    m, radius = request.norm, request.radius
    if m is None or len(m.shape or ()) == 1:
        return solution
    error = abs(solution.multiplier) * radius * _blur(m, solution.x / radius) * radius
    return widen_gap(solution, error, radius, request.tol)


def _blur(m: Any, x: Array) -> Array:
    return tree.eps(x) * abs(x) @ (_entrywise_abs(m) @ abs(x))


def _entrywise_abs(m: Any) -> Any:
    return jax.tree.map(lambda a: a if a.dtype.kind == "i" else abs(a).astype(a.dtype), m)
