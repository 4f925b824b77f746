"""The direct method."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._linalg.krylov_trs import Candidate
from riemax._linalg.operators import DenseOperator, Operator
from riemax._linalg.tridiagonal_trs import solve_subproblem
from riemax.subproblem._problem import ASYMMETRY_ULPS, Method, UnitProblem

_LARGEST = 2**14  # Two gigabytes for each copy of the matrix, and minutes of work.


class Dense(Method):
    """Reduce A to tridiagonal form, then solve the secular equation in O(n) sweeps.

    It takes O(n^3) work whatever the spectrum, needs no randomness, and is the fastest method for small matrices and
    for big batches. It ignores a warm start, and its certificate costs nothing, so it ignores `certify=False` too.
    """

    def _represent(self, operator: Operator, b: Array) -> Operator:
        if isinstance(operator, DenseOperator):
            return operator
        if len(b) > _LARGEST:
            raise ValueError(f"Dense() would form a {len(b)}-by-{len(b)} matrix; use rx.subproblem.Lanczos()")
        return DenseOperator(operator @ jnp.eye(len(b), dtype=b.dtype))

    def _inspect(self, operator: Any, b: Array) -> tuple[Array, Array, Any]:
        a = operator.matrix
        size = jnp.max(abs(a))
        return size, jnp.all(abs(a - a.T) <= ASYMMETRY_ULPS * tree.eps(b) * size), 0

    def _solve(self, problem: UnitProblem) -> Candidate:
        a = self._represent(problem.operator, problem.b).matrix  # type: ignore[attr-defined]
        # With b as a first column, the reflectors that reduce A also turn b into a multiple of e_1.
        a, b = jnp.pad((a + a.T) * (0.5 / problem.scale), (1, 0)), jnp.pad(problem.b, (1, 0))
        bordered = jnp.where(jnp.arange(len(b)) == 0, b[:, None], a)
        reflectors, diag, off, weights = lax.linalg.tridiagonal(bordered, lower=True)
        y = solve_subproblem(diag[1:], jnp.pad(off[1:], (0, 1)), off[0], problem.accuracy, problem.ball)
        x = _reflect_back(reflectors.T, weights, y.x)
        x = jnp.where(y.on_boundary, x / tree.norm(x), x)
        return Candidate(x, y.on_boundary, y.lowest, y.hard_case, y.norm, jnp.zeros((), "int32"), jnp.array(False))


def _reflect_back(reflectors: Array, weights: Array, y: Array) -> Array:
    """Apply LAPACK's Householder reflectors, last first. Row k holds one past its implicit 1 in place k + 1."""
    # Whole rows, border included: a slice would cost a batch one more pass over its matrices.
    places, y, weights = jnp.arange(len(y) + 1), jnp.pad(y, (1, 0)), jnp.pad(weights, (0, 1))

    def reflect(y: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
        k, stored, weight = row
        v = jnp.where(places > k + 1, stored, places == k + 1)
        return y - weight * jnp.sum(v * y) * v, None

    return lax.scan(reflect, y, (places, reflectors, weights), reverse=True)[0][1:]
