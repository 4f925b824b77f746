"""The direct method."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._linalg.krylov_trs import Candidate
from riemax._linalg.operators import DenseOperator, Operator
from riemax._linalg.tridiagonal import unit_norm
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
        a = (a + a.T) * (0.5 / problem.scale)
        # Reflect b onto the first axis, which LAPACK's reflectors then leave alone. Bordering A with b would do the
        # same, but one more row takes n = 32 to LAPACK's blocked code, which is much slower at that size.
        v, gamma = _mirror(problem.b)
        q = jnp.sum(a * v, 1)
        q = 2 * (q - jnp.sum(v * q) * v)
        reflectors, diag, off, weights = lax.linalg.tridiagonal((a - (v[:, None] * q + q[:, None] * v)).T, lower=True)
        y = solve_subproblem(diag, jnp.pad(off, (0, 1)), gamma, problem.accuracy, problem.ball)
        x = _reflect_back(reflectors.T, weights, y.x)
        x = x - 2 * jnp.sum(v * x) * v
        x = jnp.where(y.on_boundary, x / tree.norm(x), x)
        return Candidate(x, y.on_boundary, y.lowest, y.hard_case, y.norm, jnp.zeros((), "int32"), jnp.array(False))


def _mirror(b: Array) -> tuple[Array, Array]:
    """The unit vector v and the number gamma for which `b - 2 v v'b` is `gamma e_1`."""
    direction, length = unit_norm(b)
    sign = jnp.where(b[0] < 0, -1, 1)
    return unit_norm(direction.at[0].add(sign))[0], -sign * length


def _reflect_back(reflectors: Array, weights: Array, y: Array) -> Array:
    """Apply LAPACK's Householder reflectors, last first. Row k holds one past its implicit 1 in place k + 1."""
    # Every row, though the last is idle: a slice would cost a batch one more pass over its matrices.
    places, weights = jnp.arange(len(y)), jnp.pad(weights, (0, 1))

    def reflect(y: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
        k, stored, weight = row
        v = jnp.where(places > k + 1, stored, places == k + 1)
        return y - weight * jnp.sum(v * y) * v, None

    return lax.scan(reflect, y, (places, reflectors, weights), reverse=True)[0]
