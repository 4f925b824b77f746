"""`certify`: the certificate for a point that came from elsewhere."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from riemax._core import tree
from riemax._core.checks import is_traced
from riemax._core.status import Status
from riemax._linalg.krylov_trs import Candidate
from riemax._linalg.operators import Operator
from riemax._linalg.spectrum import lowest_ritz_value, raise_bound, unbounded
from riemax._linalg.tridiagonal import unit_norm
from riemax.subproblem._api import default_method
from riemax.subproblem._dense import Dense
from riemax.subproblem._input import request
from riemax.subproblem._pipeline import solve
from riemax.subproblem._problem import Method, UnitProblem
from riemax.subproblem._result import Solution


class _Given(Method):
    """Answers with the warm start, made feasible."""

    method: Method

    def _inspect(self, operator: Operator, b: Array) -> tuple[Array, Array, Any]:
        return self.method._inspect(operator, b)

    def _represent(self, operator: Operator, b: Array) -> Operator:
        return self.method._represent(operator, b)

    def _solve(self, problem: UnitProblem) -> Candidate:
        assert problem.x0 is not None
        b, (unit, length) = problem.b, unit_norm(problem.x0)
        on_boundary = length >= 1 - tree.eps(b) ** 0.5 if problem.ball else jnp.array(True)
        x = jnp.where(on_boundary, jnp.where(length > 0, unit, len(b) ** -0.5), problem.x0)
        gradient = problem.product(x) + b
        mu = jnp.where(on_boundary, tree.dot(x, gradient), 0)
        mu = jnp.minimum(mu, 0) if problem.ball else mu
        if isinstance(self.method, Dense):
            # Without a gradient, the multiplier is the lowest eigenvalue.
            found = self.method._solve(problem._replace(b=jnp.zeros_like(b), ball=False))
            lowest, ritz_value, norm, products, done = found.lowest, found.lowest, found.norm, 0, jnp.array(True)
        else:
            # Above mu, a bound turns the gap from first into second order in the residual.
            limits = problem.limits(vectors=1)
            level = mu + jnp.minimum(tree.norm(gradient - mu * x) ** 2 / problem.accuracy, 1)
            low = unbounded(problem.noise(0), limits)
            space, done, lowest = raise_bound(problem.product, low, limits, level, problem.accuracy, unit_norm(b)[1])
            ritz_value, norm, products = lowest_ritz_value(space.t), space.t.norm(), space.steps
        hard_case = abs(ritz_value - mu) <= problem.tol * (norm + unit_norm(b)[1])
        return Candidate(x, on_boundary, lowest, hard_case, norm, jnp.int32(products + 1), ~done)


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

    A point that misses the sphere by less than the square root of the machine epsilon is scaled onto it first. The
    status is `CONVERGED` if the point is optimal to the tolerance, and `UNCERTIFIED` if that could not be shown.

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
    """
    asked = request(A, b, radius, norm, x, tol, key, point="x")
    solution = solve(_Given(default_method(asked)), asked, bool(ball), certify=True, point="x")
    assert asked.x0 is not None
    moved, length = (unit_norm(v)[1] for v in (solution.x - asked.x0, solution.x))
    feasible = moved <= 2 * tree.eps(moved) ** 0.5 * length
    if not is_traced(feasible) and not feasible:
        raise ValueError(f"x must lie {'in the ball' if ball else 'on the sphere'} of radius {radius}")
    status = jnp.where(solution.status == Status.STALLED, Status.UNCERTIFIED, solution.status)
    status = jnp.where(feasible, status, Status.INVALID_INPUT).astype("int32")
    # The derivatives of a minimiser are not those of this point.
    return lax.stop_gradient(solution._replace(status=status, gap=jnp.where(feasible, solution.gap, jnp.inf)))
