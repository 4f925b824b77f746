"""What follows a method, for the few instances that it leaves in doubt.

Methods round in proportion to the norm of A. Where that hides the optimum, Cholesky's method solves
the instance again. They also take subnormal entries for 0, which a tiny gap must allow for.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.status import Status, first_status
from riemax._jax.seldom import redo_where
from riemax._linalg.direct.subproblem import ROUNDINGS
from riemax._linalg.matrix import subnormal_sum, unit_norm
from riemax._linalg.operators import DenseOperator, Operator
from riemax._linalg.trust_region.by_cholesky import Answer, Problem, solve_by_cholesky
from riemax.subproblem._certificate import is_close, own_scale, widen_gap
from riemax.subproblem._input import Request
from riemax.subproblem._norm import Factor, allow_for_norm
from riemax.subproblem._result import Solution


@dataclasses.dataclass(frozen=True)
class SecondPass:
    ball: bool
    solves: bool  # Whether it may form A and factor it.
    gathers: bool  # Whether it may do so for a matrix that is split over devices.
    keeps_point: bool  # Whether it only looks for a better bound.

    def is_needed(self, gap: Any, status: Any, radius: Any, b: Array) -> Any:
        """It takes Python's numbers too, so that an eager call compiles nothing to find out."""
        least = subnormal_sum(b)
        is_tiny = (gap <= least) | (gap <= least * radius * radius)
        return is_tiny | (self.solves & _has_failed(status))

    def apply(self, solution: Solution, request: Request) -> Solution:
        needed = self.is_needed(solution.gap, solution.status, request.radius, request.b)
        entries = len(request.b) ** (1 + self.solves)
        return redo_where(needed, self, solution, request._replace(key=None), entries, self.gathers)

    def __call__(self, solution: Solution, request: Request) -> Solution:
        subnormals = _sum_of_subnormals((request.operator, request.b))
        solution = _allow_for_underflow(solution, request, subnormals)
        if not self.solves:
            return solution

        new = self._solve(solution, request, subnormals > 0)
        return tree.where(new.success | (new.gap < solution.gap), new, solution)

    def _solve(self, old: Solution, request: Request, has_subnormal: Array) -> Solution:
        operator, b, radius, tol = request.operator, request.b, request.radius, request.tol
        a, m = _matrix(operator, b), _matrix(request.norm, b)
        is_diagonal = request.norm is None or len(request.norm.shape or ()) == 1
        factor = Factor.of(m.diagonal() if is_diagonal else m)
        is_stored = isinstance(operator, DenseOperator) or operator._is_sparse
        given = (old.x, old.on_boundary) if self.keeps_point else None
        problem = Problem(
            a,
            m,
            _matrix(factor.lower.T, b),
            b,
            radius,
            self.ball,
            is_diagonal,
            is_stored,
            request.remainder,
            given,
        )

        roots = jnp.sqrt(m.diagonal())
        size = jnp.max(abs(a) @ (1 / roots) / roots) * radius * radius

        def is_solved(found: Answer) -> Array:
            """An optimum may be too small for any precision, as a singular matrix's without b."""
            scale = own_scale(found.value, found.multiplier, radius)
            is_zero = ~has_subnormal & (found.gap <= ROUNDINGS * found.resolution)
            is_small = is_close(found.gap, found.value, found.multiplier, radius, tol) | is_zero
            return is_small & (found.gap <= tol * (size + scale)) & jnp.isfinite(scale + found.gap)

        # A given point whose gap is far above rounding is simply not optimal.
        is_refuted = self.keeps_point & (old.status == Status.STALLED) & (old.gap > tol * size)
        found = solve_by_cholesky(problem, is_solved, skip=~_has_failed(old.status) | is_refuted)
        scale = own_scale(found.value, found.multiplier, radius)
        x, mu = found.x, found.multiplier
        gradient = (a @ x + x @ a) / 2 + b - mu * (m @ x)
        solution = Solution(
            x=x,
            value=found.value,
            multiplier=mu,
            residual=unit_norm(factor.gradient_to_euclidean(gradient))[1],
            gap=found.gap,
            hard_case=found.on_boundary
            & (found.clearance <= 2 * found.blur + tol * scale / radius / radius),
            on_boundary=found.on_boundary,
            matvecs=old.matvecs,
            status=first_status((is_solved(found), Status.CONVERGED), otherwise=Status.STALLED),
        )
        return allow_for_norm(solution, request)


def _has_failed(status: Any) -> Any:
    return (status != Status.CONVERGED) & (status != Status.INVALID_INPUT)


def _matrix(given: Any, b: Array) -> Array:
    """Of an operator, or of a norm in any of its forms."""
    if isinstance(given, DenseOperator):
        return given.matrix
    eye = jnp.eye(len(b), dtype=b.dtype)
    if isinstance(given, Operator):
        return jax.vmap(given.__matmul__)(eye)
    return eye if given is None else given * eye if given.ndim == 1 else given


def _sum_of_subnormals(arrays: Any) -> Array:
    """Over the least normal number. Arithmetic takes them for 0, but their bits tell."""
    total = jnp.float32(0)
    for a in jax.tree.leaves(arrays):
        if jnp.issubdtype(a.dtype, jnp.floating):
            kind = jnp.finfo(a.dtype)
            bits = lax.bitcast_convert_type(a, f"uint{kind.bits}") << 1  # Without the sign.
            shares = bits.astype("float32") / 2.0 ** (kind.nmant + 1)
            total += jnp.where(shares < 1, shares, 0).sum()
    return total


def _allow_for_underflow(solution: Solution, request: Request, subnormals: Array) -> Solution:
    radius, tiny = request.radius, jnp.finfo(request.b.dtype).tiny
    share = jnp.minimum(jnp.ceil(subnormals), len(request.b)).astype(radius.dtype)
    lost = share * tiny * (radius + 2) * radius
    solution = widen_gap(solution, jnp.where(solution.gap >= lost, 0, lost), radius, request.tol)
    least = jnp.where(solution.value == 0, 0, tiny)  # A gap underflows too.
    return solution._replace(gap=jnp.maximum(solution.gap, least))
