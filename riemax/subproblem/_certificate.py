"""The bound on the distance to the optimal value, and the verdict that follows from it."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.status import Status, first_status
from riemax._linalg.krylov_trs import Candidate
from riemax._linalg.tridiagonal import unit_norm
from riemax.subproblem._problem import UnitProblem
from riemax.subproblem._result import Solution


def rounding_ulps(n: int) -> float:
    """Rounding in the value, the residual and the spectral bound. Sums run as trees, so it grows slowly with n."""
    return 4 + math.log2(n)


def gap_bound(residual: Array, delta: Array, tangent: Any) -> Array:
    """The maximum of `residual t - delta t^2 / 2` over distances `0 <= t <= 2` between points of the unit ball.

    If the residual is `tangent` to the sphere, only the part of a chord that is tangent too meets it. At the angle a
    the maximum is then that of `residual sin a - delta (1 - cos a)`.
    """
    root = jnp.hypot(residual, delta)
    on_sphere = jnp.where(delta > 0, residual * (residual / (root + delta)), root - delta)
    in_ball = jnp.where(2 * delta > residual, residual * (residual / (2 * delta)), 2 * (residual - delta))
    return jnp.where(tangent, on_sphere, in_ball)


def judge(problem: UnitProblem, candidate: Candidate) -> Solution:
    """Certify a candidate from one fresh product, trusting its method for the bound on the spectrum alone.

    For feasible x and y, any mu, r = A x + b - mu x and d = y - x,
    `q(y) - q(x) = r'd + d'(A - mu)d / 2 + mu (|y|^2 - |x|^2) / 2`.
    """
    x, b = candidate.x, problem.b
    ax = problem.product(x)
    mu = tree.dot(x, ax + b)
    if problem.ball:
        mu = jnp.where(candidate.on_boundary, jnp.minimum(mu, 0), 0)
    residual, length, b_norm = (unit_norm(v)[1] for v in (ax + b - mu * x, x, b))
    value = tree.dot(x, ax / 2 + b)

    size = candidate.norm + b_norm
    rounding = rounding_ulps(len(b)) * tree.eps(b) * size
    delta = candidate.lowest - mu - rounding / 2
    gap = gap_bound(residual, delta, mu < 0 if problem.ball else True) + rounding * length
    if problem.ball:
        # Well inside the ball, the residual and the value round on the scale of x, not on that of the ball.
        blur = rounding * tree.divide(candidate.norm * length + b_norm, size)
        gap = jnp.where(mu == 0, jnp.minimum(gap, gap_bound(residual + blur, delta, False) + blur * length), gap)
    # Inside a huge ball every point has a small gap on the ball's scale, so x must be stationary on its own scale too.
    stationary = residual <= 2 * jnp.sqrt(problem.tol) * (candidate.norm * length + b_norm)
    status = first_status(
        (~jnp.isfinite(value), Status.NON_FINITE),
        (stationary & ((gap <= problem.tol * size) | (size == 0)), Status.CONVERGED),
        (candidate.exhausted, Status.MAX_STEPS),
        (stationary & (not problem.certify), Status.UNCERTIFIED),
        otherwise=Status.STALLED,
    )
    hard_case = candidate.hard_case & candidate.on_boundary
    return Solution(x, value, mu, residual, gap, hard_case, candidate.on_boundary, candidate.products + 1, status)
