"""`certify`: the certificate for a point that came from elsewhere."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from riemax._core import tree
from riemax._core.checks import is_traced
from riemax._core.status import Status, first_status
from riemax._jax.control import when
from riemax._jax.loans import gives_back_loans
from riemax._linalg.direct.spectrum import lower_bound
from riemax._linalg.krylov.lanczos import Growth
from riemax._linalg.krylov.spectrum import lowest_ritz_value, no_bound, raise_bound
from riemax._linalg.matrix import unit_norm
from riemax._linalg.trust_region.candidate import Candidate
from riemax.subproblem._api import solve
from riemax.subproblem._default import FIRST_STEPS, PRODUCTS_PER_STEP, default_method
from riemax.subproblem._input import read_request
from riemax.subproblem._methods.base import Wrapper
from riemax.subproblem._methods.dense import Dense
from riemax.subproblem._problem import UnitProblem
from riemax.subproblem._result import Solution


@gives_back_loans
def certify(
    A: Any,
    b: ArrayLike,
    x: ArrayLike,
    radius: ArrayLike = 1.0,
    *,
    ball: bool = False,
    key: Array | None = None,
    tol: float | None = None,
    norm: Any = None,
) -> Solution:
    """Judge a point from any solver: bound how far its value is from the global minimum.

    A point that misses the sphere by less than the square root of the machine epsilon is scaled
    onto it first. The status is `CONVERGED` if the point is optimal to the tolerance, and
    `UNCERTIFIED` if that could not be shown.

    Args:
        A: As for `btrs`.
        b: As for `btrs`.
        x: The point.
        radius: As for `btrs`.
        ball: Judge x for `trs`, not `btrs`.
        key: As for `btrs`.
        tol: As for `btrs`.
        norm: As for `btrs`.

    Raises:
        ValueError: If x is not feasible, and where `btrs` does.

    Examples:
        >>> import riemax as rx
        >>> local_minimiser = [1, 0]
        >>> verdict = rx.subproblem.certify([[-1, 0], [0, 1]], [0.1, 0], local_minimiser)
        >>> print(f"{verdict.success} {verdict.gap:.2f}")
        False 0.20
    """
    request = read_request(A, b, radius, norm, x, tol, key, x0_name="x")
    method = _GivenPoint(default_method(request))
    solution = solve(method, request, A, bool(ball), certify=True, x0_name="x")

    assert request.x0 is not None
    moved, length = unit_norm(abs(solution.x - request.x0))[1], unit_norm(abs(solution.x))[1]
    feasible = moved <= 2 * tree.eps(moved) ** 0.5 * length
    if not is_traced(feasible) and not feasible:
        where = "in the ball" if ball else "on the sphere"
        raise ValueError(f"x must lie {where} of radius {radius}")
    status = first_status(
        (~feasible, Status.INVALID_INPUT),
        (solution.status == Status.STALLED, Status.UNCERTIFIED),
        otherwise=solution.status,
    )
    gap = jnp.where(feasible, solution.gap, jnp.inf)
    # The derivatives of a minimiser are not those of this point.
    return lax.stop_gradient(solution._replace(status=status, gap=gap))


class _GivenPoint(Wrapper):
    """Answers with the warm start, made feasible, and a bound on the spectrum."""

    def _keeps_point(self) -> bool:
        return True

    def _find(self, problem: UnitProblem) -> Candidate:
        assert problem.x0 is not None
        b, (unit, length) = problem.b, unit_norm(problem.x0)
        on_boundary = length >= 1 - tree.eps(b) ** 0.5 if problem.ball else jnp.array(True)
        x = jnp.where(on_boundary, jnp.where(length > 0, unit, len(b) ** -0.5), problem.x0)
        gradient = problem.product(x) + b
        mu = jnp.where(on_boundary, tree.dot(x, gradient), 0)
        mu = jnp.minimum(mu, 0) if problem.ball else mu
        b_norm = unit_norm(b)[1]

        if isinstance(self.method, Dense):
            # Without a gradient, the multiplier is the lowest eigenvalue.
            found = self.method._find(problem._replace(b=jnp.zeros_like(b), ball=False))
            bound, eigenvalue, norm = found.lowest, found.lowest, found.norm
            products, done = 0, jnp.array(True)
        else:
            a, limits = problem.symmetric_map, problem.limits(vectors=1)
            # Above mu, a bound turns the gap from first into second order in the residual.
            level = mu + jnp.minimum(tree.norm(gradient - mu * x) ** 2 / problem.accuracy, 1)
            start = no_bound(a, problem.noise(0), limits)
            if problem.operator._is_sparse:
                trial = limits._replace(patience=FIRST_STEPS)
                start = raise_bound(a, start, trial, level, problem.accuracy, b_norm)
                start = when(~start.done, lambda low: _by_factors(problem, low, level), start)
            space, done, bound, _ = raise_bound(a, start, limits, level, problem.accuracy, b_norm)
            eigenvalue, norm, products = lowest_ritz_value(space.t), space.t.norm(), space.steps

        hard_case = abs(eigenvalue - mu) <= problem.tol * (norm + b_norm)
        return Candidate(x, on_boundary, bound, hard_case, norm, jnp.int32(products + 1), ~done)


def _by_factors(problem: UnitProblem, low: Growth, level: Array) -> Growth:
    """The bound from sparse factorisations, if they are quicker than Lanczos's method may be."""
    scale, worth = problem.scale, jnp.where(low.done, 0, PRODUCTS_PER_STEP * problem.limits().steps)
    bound = (
        lower_bound(problem.operator, scale * level, scale * problem.accuracy / 4, worth) / scale
    )
    return low._replace(done=bound > -jnp.inf, finding=jnp.maximum(low.finding, bound))
