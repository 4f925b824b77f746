"""The direct method."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._linalg.krylov_trs import Candidate
from riemax._linalg.operators import DenseOperator, Operator
from riemax._linalg.tridiagonal import Tridiagonal, resolvent, solve_subproblem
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
        b, zero = problem.b, jnp.zeros((1,), a.dtype)
        # With b as a first column, the reflectors that reduce A also turn b into a multiple of e_1.
        bordered = jnp.block([[zero[:, None], b[None, :]], [b[:, None], (a + a.T) * (0.5 / problem.scale)]])
        reflectors, diag, off, weights = lax.linalg.tridiagonal(bordered, lower=True)
        t = Tridiagonal.of(diag[1:], jnp.concatenate([off[1:], zero]))
        y, mu, on_boundary = solve_subproblem(t, off[0], problem.ball)

        x = _reflect_back(reflectors[1:, :-1].T, weights, y)
        x = jnp.where(on_boundary, x / tree.norm(x), x)
        norm = t.norm()
        size = norm + abs(off[0])
        hard_case = ~resolvent(t, mu + problem.accuracy * jnp.where(size > 0, size, 1)).definite
        return Candidate(x, on_boundary, mu, hard_case, norm, jnp.zeros((), "int32"), jnp.array(False))


def _reflect_back(reflectors: Array, weights: Array, y: Array) -> Array:
    """Apply LAPACK's Householder reflectors, last first. Row k holds one past its implicit 1 in place k."""
    places = jnp.arange(len(y))

    def reflect(y: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
        k, stored, weight = row
        v = jnp.where(places > k, stored, places == k)
        return y - weight * jnp.sum(v * y) * v, None

    return lax.scan(reflect, y, (places, reflectors, weights), reverse=True)[0]
