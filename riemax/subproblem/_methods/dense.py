"""The direct method: a C++ kernel on the CPU, and its twin in plain JAX."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from riemax._linalg.matrix import allowed_asymmetry, power_of_two
from riemax._linalg.operators import DenseOperator, Operator
from riemax._linalg.trust_region.by_reduction import solve_by_reduction
from riemax._linalg.trust_region.candidate import Candidate
from riemax._native.call import Kernel
from riemax.subproblem._certificate import certify_candidate, in_given_units
from riemax.subproblem._input import Checks, Request
from riemax.subproblem._methods.base import Method
from riemax.subproblem._norm import in_given_norm
from riemax.subproblem._problem import UnitProblem, Units
from riemax.subproblem._result import Solution

_LARGEST = 2**14  # Two gigabytes for each copy of the matrix, and minutes of work.
_CHUNK = 256  # Instances that fill a CPU's vector units, and whose vectors stay in its cache.

# The kernel's results, in its order: the fields of a `Solution`, then two of a `Candidate`.
_SOLUTION = ("x", "value", "multiplier", "residual", "gap", "hard_case", "on_boundary", "status")
_BOUNDS = ("lowest", "norm")
_DTYPES = {"hard_case": "bool", "on_boundary": "bool", "status": "int32"}


class Dense(Method):
    """Factor A, then solve the secular equation. It is fastest for small matrices and big batches.

        A = Q T Q'
        |(T - mu)^-1 Q'b| = radius, for mu below the spectrum
        x = -Q (T - mu)^-1 Q'b

    T is tridiagonal, and instances that share A share it. See Moré and Sorensen, *Computing a trust
    region step* (1983), whose lambda is -mu. On a CPU, a C++ kernel takes one instance of a batch
    in each SIMD lane. On a GPU, or without the kernel, plain JAX finds mu by bisection.

    An instance whose optimum drowns in the rounding of A's largest entries is solved again by
    Cholesky's method, if need be in doubled precision.

    It takes O(n^3) work whatever the spectrum, and needs no randomness. It ignores a warm start,
    and its certificate costs nothing, so it ignores `certify=False` too.

    Examples:
        >>> import riemax as rx
        >>> sol = rx.btrs([[-1, 0], [0, 2]], [1, 0], method=rx.subproblem.Dense())
        >>> print(f"{sol.success} {sol.value:.4f}")
        True -1.5000
    """

    def _solve(self, request: Request, units: Units, ball: bool, certify: bool) -> Solution:
        """The kernel does the whole job: it checks, scales, solves and certifies."""
        radius, asymmetry = request.radius, allowed_asymmetry(request.b)
        if request.norm is not None or request.x0 is not None:
            # It never sees the norm or x0, so a radius of NaN reports their faults. It must not
            # check symmetry again: a change of norm magnifies the asymmetry of a matrix that has
            # passed.
            radius, asymmetry = jnp.where(units.valid, radius, jnp.nan), math.inf
        operands = request.operator, request.b, radius, request.tol
        found = _run(_SOLUTION, *operands, ball, certify, asymmetry)
        return in_given_norm(Solution(**found, matvecs=jnp.ones((), "int32")), request)

    def _goes_on(self, n: int, certify: bool, is_eager: bool) -> bool:
        return True

    def _find(self, problem: UnitProblem) -> Candidate:
        """Only for methods that wrap this one."""
        operator, scale = self._represent(problem.operator, problem.b), problem.scale
        operands = operator, scale * problem.b, jnp.ones((), scale.dtype), problem.tol
        found = _run(_SOLUTION + _BOUNDS, *operands, problem.ball, True, math.inf)
        return Candidate(
            x=found["x"],
            on_boundary=found["on_boundary"],
            lowest=found["lowest"] / scale,
            hard_case=found["hard_case"],
            norm=found["norm"] / scale,
            products=jnp.zeros((), "int32"),
            exhausted=jnp.array(False),
        )

    def _represent(self, operator: Operator, b: Array) -> Operator:
        if isinstance(operator, DenseOperator):
            return operator
        if (n := len(b)) > _LARGEST:
            raise ValueError(f"Dense() would form a {n}-by-{n} matrix; use rx.subproblem.Lanczos()")
        return DenseOperator(operator @ jnp.eye(n, dtype=b.dtype))

    def _inspect(self, operator: Any, b: Array) -> tuple[Array, Array, Any]:
        """If only the kernel's own checks are needed, the compiler drops this."""
        return *_size_and_symmetry(operator.matrix, allowed_asymmetry(b)), 0


def _run(
    names: tuple[str, ...],
    operator: Any,
    b: Array,
    radius: Array,
    tol: Array,
    ball: bool,
    certify: bool,
    asymmetry: float,
) -> dict[str, Array]:
    """The named results, from the kernel if it can run here, and otherwise from its twin."""

    def layout(name: str) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(b.shape if name == "x" else (), _DTYPES.get(name, b.dtype))

    options = ("ball", ball), ("certify", certify), ("asymmetry", asymmetry)
    results = tuple(map(layout, names))
    kernel = Kernel("riemax_solve_subproblems", _solve_in_jax, results, options, chunk=_CHUNK)
    return dict(zip(names, kernel(operator.matrix, b, radius, tol)))


def _solve_in_jax(
    a: Array,
    b: Array,
    radius: Array,
    tol: Array,
    *,
    ball: bool,
    certify: bool,
    asymmetry: float,
) -> list[Array]:
    """The twin of `_native/cpp/subproblem`, for a whole batch."""
    b = jnp.moveaxis(b, -1, 0)
    size, symmetric = _size_and_symmetry(a, asymmetry)
    valid = Checks.of(size, symmetric, b, radius, tol).all()
    units = Units.of(size, b, radius, valid)

    # Powers of 2 scale without rounding. A has one of its own, so that a matrix that the batch
    # shares stays shared, and the terms of its products do not underflow.
    units, own_scale = units._replace(scale=power_of_two(units.scale)), power_of_two(size)
    a, b = a * (1 / own_scale)[..., None, None], units.gradient(b)
    a = (a + a.mT) / 2
    problem = _Batch(DenseOperator(a), units.scale / own_scale, b, tol, ball, certify)
    candidate = solve_by_reduction(a, problem.scale, b, problem.accuracy, ball)

    solution = in_given_units(certify_candidate(problem, candidate), units)
    solution = solution._replace(x=jnp.moveaxis(solution.x, 0, -1))
    bounds = [units.scale * getattr(candidate, name) for name in _BOUNDS]
    return [getattr(solution, name) for name in _SOLUTION] + bounds


class _Batch(UnitProblem):
    """Problems whose matrices have the axes of their batch first, and whose vectors last."""

    operator: DenseOperator

    def product(self, v: Array) -> Array:
        return jnp.einsum("...ij,j...->i...", self.operator.matrix, v) / self.scale


def _size_and_symmetry(a: Array, asymmetry: float) -> tuple[Array, Array]:
    largest = lambda a: jnp.max(a, (-2, -1))
    size = largest(jnp.where(jnp.isnan(a), jnp.inf, abs(a)))  # XLA's maximum can miss a NaN.
    return size, ~(largest(abs(a - a.mT)) > asymmetry * size)
