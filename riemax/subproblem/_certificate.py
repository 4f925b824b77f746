"""The certificate: a bound on how far a point's value is above the optimum.

For `q(x) = x'Ax / 2 + b'x`, any mu, the residual `r = A x + b - mu x` and `d = y - x`,

    q(y) - q(x) = r'd + d'(A - mu)d / 2 + mu (|y|^2 - |x|^2) / 2.

On the sphere the last term is 0, and in the ball it is not negative. So a small residual and a
lower bound on the spectrum of `A - mu` show that no feasible y is much better than x.

Arrays may end in the axes of a batch.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.status import Status, first_status
from riemax._linalg.matrix import relative_rounding, subnormal_sum, unit_norm
from riemax._linalg.trust_region.candidate import Candidate
from riemax.subproblem._problem import UnitProblem, Units
from riemax.subproblem._result import Solution


def own_scale(value: Any, multiplier: Any, radius: Any = 1) -> Any:
    """The size of an optimum: that of the larger term of `(b'x + mu radius^2) / 2`, roughly."""
    return jnp.maximum(abs(value), multiplier * radius * radius / 2)


def is_close(gap: Any, value: Any, multiplier: Any, radius: Any, tol: Any) -> Any:
    """Whether a gap is small on the optimum's own scale."""
    return gap <= tol**0.5 * own_scale(value, multiplier, radius)


def widen_gap(solution: Solution, error: Array, radius: Array, tol: Array) -> Solution:
    """Allow for one more error, which may cost the solution its success."""
    value, gap = solution.value, solution.gap + jnp.nan_to_num(error, nan=jnp.inf, posinf=jnp.inf)
    is_still_zero = jnp.maximum(abs(value), error) <= solution.gap
    is_good = is_close(gap, value, solution.multiplier, radius, tol) | is_still_zero
    status = first_status((solution.success & ~is_good, Status.STALLED), otherwise=solution.status)
    return solution._replace(gap=gap, status=status)


def underflow(v: Array, matrix_size: Array) -> Array:
    """The relative error in a product with a unit vector like v, from terms that become 0."""
    return math.sqrt(len(v)) * float(jnp.finfo(v.dtype).tiny) / matrix_size


def gap_bound(residual: Array, delta: Array, tangent: Any) -> Array:
    """The maximum of `residual t - delta t^2 / 2` over distances `0 <= t <= 2` in the unit ball.

    `delta` bounds the spectrum of `A - mu` from below. If the residual is `tangent` to the sphere,
    only the tangent part of a chord meets it. The maximum is then that of
    `residual sin a - delta (1 - cos a)` over angles a.
    """
    root = jnp.hypot(residual, delta)
    on_sphere = jnp.where(delta > 0, residual * (residual / (root + delta)), root - delta)
    at_vertex, at_diameter = residual * (residual / (2 * delta)), 2 * (residual - delta)
    in_ball = jnp.where(2 * delta > residual, at_vertex, at_diameter)
    return jnp.where(tangent, on_sphere, in_ball)


def certify_candidate(problem: UnitProblem, candidate: Candidate) -> Solution:
    """From one fresh product. The method is trusted only for its bound on the spectrum."""
    x, b = candidate.x, problem.b
    ax = problem.product(x)
    value = jnp.sum(x * (ax / 2 + b), 0)
    mu = jnp.sum(x * (ax + b), 0)
    if problem.ball:
        mu = jnp.where(candidate.on_boundary, jnp.minimum(mu, 0), 0)
    residual, length, b_norm = (unit_norm(v)[1] for v in (ax + b - mu * x, x, b))

    # The size of the terms of the gradient: anywhere in the ball, and at x.
    size, size_at_x = candidate.norm + b_norm, candidate.norm * length + b_norm
    rounding = (relative_rounding(b) + underflow(b, problem.scale)) * size
    delta = candidate.lowest - mu - rounding / 2
    gap = gap_bound(residual, delta, tangent=mu < 0 if problem.ball else True) + rounding * length
    if problem.ball:
        # Well inside the ball, the residual and the value round on the scale of x.
        rounding_at_x = rounding * tree.divide(size_at_x, size)
        gap_at_x = gap_bound(residual + rounding_at_x, delta, False) + rounding_at_x * length
        gap = jnp.where(mu == 0, jnp.minimum(gap, gap_at_x), gap)

    gap = jnp.where(b_norm > 0, gap + subnormal_sum(b), gap)  # Its terms may underflow.

    is_zero = (abs(value) <= gap) & (gap <= problem.tol**0.5 * problem.scale_of_zero)
    is_small = (gap <= problem.tol * size) & (is_close(gap, value, mu, 1, problem.tol) | is_zero)
    small_gap = is_small | (size == 0)
    # In a huge ball every gap is small on the ball's scale, so x must be stationary on its own too.
    stationary = residual <= 2 * jnp.sqrt(problem.tol) * size_at_x
    status = first_status(
        (~jnp.isfinite(value), Status.NON_FINITE),
        (stationary & small_gap, Status.CONVERGED),
        (candidate.exhausted, Status.MAX_STEPS),
        (stationary & (not problem.certify), Status.UNCERTIFIED),
        otherwise=Status.STALLED,
    )
    return Solution(
        x=x,
        value=value,
        multiplier=mu,
        residual=residual,
        gap=gap,
        hard_case=candidate.hard_case & candidate.on_boundary,
        on_boundary=candidate.on_boundary,
        matvecs=candidate.products + 1,
        status=status,
    )


def tolerance_for_scale(problem: UnitProblem, candidate: Candidate, found: Solution) -> Array:
    """What would bring the gap to the optimum's scale. Infinite if rounding rules that out."""
    scale = own_scale(found.value, found.multiplier) / (candidate.norm + unit_norm(problem.b)[1])
    tol, rounding = problem.tol**0.5 * scale / 2, relative_rounding(found.x)
    return jnp.where(tol > rounding / 2, tol, jnp.inf)


def in_given_units(unit: Solution, units: Units) -> Solution:
    """The solution of the user's problem, from that of the unit problem."""
    scale, radius, valid, is_zero = units
    value = scale * radius * unit.value * radius
    gap = jnp.where(is_zero, 0, scale * radius * unit.gap * radius)
    status = first_status(
        (~valid, Status.INVALID_INPUT),
        (~jnp.isfinite(value), Status.NON_FINITE),
        otherwise=unit.status,
    )
    return unit._replace(
        x=jnp.where(valid, radius * unit.x, jnp.nan),
        value=value,
        multiplier=scale * unit.multiplier,
        residual=scale * radius * unit.residual,
        gap=jnp.where(valid & (gap >= 0), gap, jnp.inf),
        hard_case=unit.hard_case & valid,
        on_boundary=unit.on_boundary & valid,
        status=status,
    )
