"""The interface of a method."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.checks import check_type
from riemax._core.pytree import Pytree
from riemax._core.status import Status
from riemax._linalg.operators import DenseOperator, Operator, SparseOperator
from riemax._linalg.trust_region.candidate import Candidate
from riemax.subproblem._certificate import (
    certify_candidate,
    in_given_units,
    tolerance_for_scale,
    underflow,
)
from riemax.subproblem._input import Request
from riemax.subproblem._norm import in_given_norm
from riemax.subproblem._problem import UnitProblem, Units
from riemax.subproblem._result import Solution, blank_solution


class Method(Pytree):
    """A way to solve trust-region subproblems. Not meant to be subclassed outside riemax."""

    def _find(self, problem: UnitProblem) -> Candidate:
        """The minimiser, and a lower bound on the spectrum. `_solve` and wrappers build on it."""
        raise ValueError(f"{type(self).__name__}() solves trs itself; use it without Augmented")

    def _solve(self, request: Request, units: Units, ball: bool, certify: bool) -> Solution:
        """Scale the problem, find a candidate, certify it, and scale back."""
        given, zero = request.given[0] if request.given else request, jnp.zeros_like(units.scale)
        # The second pass can tell whether the optimum of a dense matrix is really 0.
        is_dense = isinstance(given.operator, DenseOperator)
        can_tell = is_dense and self._goes_on(len(given.b), certify, is_eager=False)
        of_zero = lax.cond(request.b.any() | can_tell, lambda: zero, lambda: _scale_of_zero(given))
        problem = UnitProblem(
            operator=request.operator._symmetric_part(),
            scale=units.scale,
            b=units.gradient(request.b),
            tol=request.tol,
            ball=ball,
            certify=certify,
            key=request.key,
            x0=None if request.x0 is None else request.x0 / request.radius,
            scale_of_zero=of_zero / units.scale,
        )
        return in_given_norm(in_given_units(self._certified(problem), units), request)

    def _certified(self, problem: UnitProblem) -> Solution:
        """The optimum's scale shows only at the end. If it is small, a second run aims lower."""

        def run(loop: tuple[Array, Array, Solution]) -> tuple[Array, Array, Solution]:
            left, tol, old = loop
            candidate = self._find(problem._replace(tol=tol))
            new = certify_candidate(problem, candidate)
            lower = tolerance_for_scale(problem, candidate, new)
            again = (left > 1) & (new.status == Status.STALLED) & (lower < tol)
            best = tree.where(old.gap < new.gap, old, new)
            return jnp.int32(again), lower, best._replace(matvecs=old.matvecs + new.matvecs)

        first = jnp.int32(2), jnp.asarray(problem.tol), blank_solution(problem.b)
        return lax.while_loop(lambda loop: loop[0] > 0, run, first)[2]

    def _goes_on(self, n: int, certify: bool, is_eager: bool) -> bool:
        """Whether Cholesky's method takes over the instances that this one fails to solve."""
        return False

    def _keeps_point(self) -> bool:
        """Whether it does so only to find a better bound."""
        return False

    def _check_matrix(self, operator: Operator) -> None:
        """Raise if this method cannot take a matrix of this kind."""

    def _bind(self, b: Array, ball: bool, has_norm: bool) -> "Method":
        """Make leaves of the arrays that its functions read. Raises if it cannot solve this."""
        return self

    def _plain_steps(self) -> int | None:
        """The steps of conjugate gradients after which a derivative factors A. `None` for never."""
        return None

    def _represent(self, operator: Operator, b: Array) -> Operator:
        """The form of the matrix that this method works on."""
        return operator

    def _inspect(self, operator: Operator, b: Array) -> tuple[Array, Array, Any]:
        """The rough size of a matrix, whether it is symmetric, and the products it took to tell."""
        # A sparse matrix stores no transpose only if it was found to be exactly symmetric.
        if isinstance(operator, SparseOperator) and operator.transpose is None:
            entries = [a for a in jax.tree.leaves(operator) if a.dtype == b.dtype]
            extremes = [(a.max(initial=0), -a.min(initial=0)) for a in entries]
            return jnp.array(extremes).max(), jnp.array(True), 0

        probes = tree.scramble((2, len(b)), b.dtype)
        if (prepared := operator._for_many_products())._shares_passes:
            images = (prepared @ probes.T).T
        else:
            images = lax.map(lambda v: operator @ v, probes)
        size = jnp.max(abs(images))
        unit = jnp.where(size > 0, size, 1)
        images = images / unit
        asymmetry = tree.dot(probes[0], images[1]) - tree.dot(probes[1], images[0])
        rounding = operator._allowed_asymmetry(b) + underflow(b, unit)
        return size, abs(asymmetry) <= rounding * tree.norm(images), 2


class Wrapper(Method):
    """A method that builds on another, and takes the matrix in the same form."""

    method: Method

    def _represent(self, operator: Operator, b: Array) -> Operator:
        return self.method._represent(operator, b)

    def _inspect(self, operator: Operator, b: Array) -> tuple[Array, Array, Any]:
        return self.method._inspect(operator, b)

    def _goes_on(self, n: int, certify: bool, is_eager: bool) -> bool:
        return self.method._goes_on(n, certify, is_eager)


def _scale_of_zero(request: Request) -> Array:
    """Without b, a singular matrix has the optimum 0, which has no scale of its own."""
    least, m = request.operator._least_row(request.b), request.norm
    if m is None:
        return least
    return least / (m._row_sizes(request.b) if isinstance(m, Operator) else abs(m)).max()


def check_method(method: Any) -> None:
    check_type("method", method, Method, "a method such as rx.subproblem.Lanczos()")
