"""The problem in the ball as one on the sphere in one more dimension: equations 24 and 25 of Mor, Shustin and Avron."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.checks import check_type
from riemax._core.pytree import static
from riemax._linalg.krylov_trs import Candidate
from riemax._linalg.operators import Operator
from riemax._linalg.tridiagonal import unit_norm
from riemax.subproblem._lanczos import Lanczos
from riemax.subproblem._preconditioners import Preconditioner
from riemax.subproblem._problem import Method, UnitProblem
from riemax.subproblem._reflection import Reflection
from riemax.subproblem._rounds import Riemannian


def _prepend(first: Any, rest: Array) -> Array:
    return jnp.concatenate([jnp.full((1, *rest.shape[1:]), first, rest.dtype), rest])


class _BorderedOperator(Operator):
    """diag(0, A)."""

    operator: Operator

    @property
    def shape(self) -> Any:
        return self.operator.shape and tuple(n + 1 for n in self.operator.shape)

    @property
    def T(self) -> Operator:
        return _BorderedOperator(self.operator.T)

    def _apply(self, v: Array) -> Array:
        return _prepend(0, self.operator @ v[1:])


class _BorderedSeed(Preconditioner):
    """diag(0, M)."""

    seed: Preconditioner

    def _multiply(self, v: Array) -> Array:
        return _prepend(0, self.seed._multiply(v[1:]))

    def _solve(self, shift: Array, v: Array) -> Array:
        return _prepend(v[0] / shift, self.seed._solve(shift, v[1:]))

    def _bounds(self) -> tuple[Any, Any]:
        low, high = self.seed._bounds()
        return jnp.minimum(low, 0), jnp.maximum(high, 0)


class Augmented(Method):
    """Solve `trs` as a `btrs` with one more variable, which takes up the slack. It needs no test for definiteness.

    Attributes:
        method: The method for that `btrs`.
        positive_semidefinite: Say that A is, and `DoubleStart` and `Reflection` begin at `(1, -b)`, normalised. By
            lemma 7.1 that one start reaches the global minimiser. The certificate still checks the result.
    """

    method: Method = Lanczos()
    positive_semidefinite: bool = static(default=False, kw_only=True)

    def __post_init__(self) -> None:
        check_type("method", self.method, Method, "a method such as rx.subproblem.Lanczos()")

    def _bind(self, b: Array, ball: bool, has_norm: bool) -> Method:
        if not ball:
            raise ValueError("Augmented is a method for trs; give btrs the method inside it")
        return self._replace(method=self.method._bind(b, False, has_norm))

    def _represent(self, operator: Operator, b: Array) -> Operator:
        return self.method._represent(operator, b)

    def _inspect(self, operator: Operator, b: Array) -> tuple[Array, Array, Any]:
        return self.method._inspect(operator, b)

    def _solve(self, problem: UnitProblem) -> Candidate:
        method, x0, b, trusted = self.method, problem.x0, problem.b, False
        if isinstance(method, Reflection) and method.preconditioner is not None:
            method = method._replace(preconditioner=_BorderedSeed(method.preconditioner))
        if x0 is not None:
            x0 = _prepend(tree.safe_sqrt(1 - tree.dot(x0, x0)), x0)
        elif self.positive_semidefinite and isinstance(method, Riemannian):
            x0, trusted = _prepend(1, -b), True
        lifted = problem._replace(operator=_BorderedOperator(problem.operator), b=_prepend(0, b), ball=False)
        found = method._solve(lifted._replace(x0=x0, single_start=trusted))

        # Complementarity: the slack or the multiplier is 0. Setting the smaller to 0 adds the smaller residual.
        x, slack = found.x[1:], found.x[0] ** 2
        mu = tree.dot(x, problem.product(x) + b)
        unit, length = unit_norm(x)
        on_boundary = (slack * (found.norm + unit_norm(b)[1]) < -mu) | (length > 1)
        return found._replace(x=jnp.where(on_boundary, unit, x), on_boundary=on_boundary, products=found.products + 1)
