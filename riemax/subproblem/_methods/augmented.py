"""The problem in the ball as one on the sphere in one more dimension."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.pytree import static
from riemax._linalg.matrix import unit_norm
from riemax._linalg.operators import Operator
from riemax._linalg.trust_region.candidate import Candidate
from riemax.subproblem._descent.preconditioners import Preconditioner
from riemax.subproblem._methods.base import Method, Wrapper, check_method
from riemax.subproblem._methods.lanczos import Lanczos
from riemax.subproblem._problem import UnitProblem


class Augmented(Wrapper):
    """Solve `trs` as a `btrs` with one more variable s, which takes up the slack:

        minimise x'Ax / 2 + b'x subject to s^2 + |x|^2 = radius^2

    It needs no test for definiteness. These are equations 24 and 25 of Mor, Shustin and Avron.

    Args:
        method: The method for that `btrs`.
        positive_semidefinite: Say that A is, and `DoubleStart` and `Reflection` begin at `(1, -b)`,
            normalised. By lemma 7.1 that one start reaches the global minimiser. The certificate
            still checks the result.

    Examples:
        >>> import riemax as rx
        >>> method = rx.subproblem.Augmented(rx.subproblem.Dense())
        >>> print(rx.trs([[2, 0], [0, 4]], [-1, -1], method=method).x.round(3))
        [0.5  0.25]
    """

    method: Method = Lanczos()
    positive_semidefinite: bool = static(default=False, kw_only=True)

    def __post_init__(self) -> None:
        check_method(self.method)

    def _find(self, problem: UnitProblem) -> Candidate:
        is_seed = lambda part: isinstance(part, Preconditioner)
        border = lambda part: _BorderedSeed(part) if is_seed(part) else part
        method = jax.tree.map(border, self.method, is_leaf=is_seed)
        found = method._find(self._on_sphere(problem))

        # Complementarity: the slack or the multiplier is 0. Zeroing the smaller adds less residual.
        x, slack = found.x[1:], found.x[0] ** 2
        mu = tree.dot(x, problem.product(x) + problem.b)
        size = found.norm + unit_norm(problem.b)[1]
        unit, length = unit_norm(x)
        on_boundary = (slack * size < -mu) | (length > 1)
        x = jnp.where(on_boundary, unit, x)
        return found._replace(x=x, on_boundary=on_boundary, products=found.products + 1)

    def _on_sphere(self, problem: UnitProblem) -> UnitProblem:
        x0, b = problem.x0, problem.b
        has_sure_start = self.positive_semidefinite and x0 is None
        return problem._replace(
            operator=_BorderedOperator(problem.operator),
            b=_prepend(0, b),
            ball=False,
            x0=None if x0 is None else _prepend(tree.safe_sqrt(1 - tree.dot(x0, x0)), x0),
            sure_start=_prepend(1, -b) if has_sure_start else None,
        )

    def _bind(self, b: Array, ball: bool, has_norm: bool) -> Method:
        if not ball:
            raise ValueError("Augmented is a method for trs; give btrs the method inside it")
        return self._replace(method=self.method._bind(b, False, has_norm))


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
