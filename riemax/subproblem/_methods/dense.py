"""The direct method: a C++ kernel on the CPU, and its twin in plain JAX."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._linalg.operators import DenseOperator, Operator
from riemax._linalg.trust_region.by_eigenvectors import decompose, solve_by_eigenvectors
from riemax._linalg.trust_region.candidate import Candidate
from riemax._native.call import Kernel
from riemax.subproblem._certificate import certify_candidate, in_given_units, rounding_ulps
from riemax.subproblem._input import ASYMMETRY_ULPS, Checks, Request
from riemax.subproblem._methods.base import Method
from riemax.subproblem._problem import UnitProblem, Units
from riemax.subproblem._result import Solution

_LARGEST = 2**14  # Two gigabytes for each copy of the matrix, and minutes of work.

# The kernel's results, in its order: the fields of a `Solution`, then two of a `Candidate`.
_SOLUTION = ("x", "value", "multiplier", "residual", "gap", "hard_case", "on_boundary", "status")
_BOUNDS = ("lowest", "norm")
_DTYPES = {"hard_case": "bool", "on_boundary": "bool", "status": "int32"}


class Dense(Method):
    """Factor A, then solve the secular equation. It is fastest for small matrices and big batches.

        A = Q T Q'
        |(T - mu)^-1 Q'b| = radius, for mu below the spectrum
        x = -Q (T - mu)^-1 Q'b

    See Moré and Sorensen, *Computing a trust region step* (1983), whose lambda is -mu. On a CPU, a
    C++ kernel makes T tridiagonal, with one instance of a batch in each SIMD lane. On a GPU, or
    without the kernel, plain JAX makes T diagonal. Instances that share A share that work.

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
        radius, asymmetry_ulps = request.radius, float(ASYMMETRY_ULPS)
        if request.norm is not None or request.x0 is not None:
            # It never sees the norm or x0, so a radius of NaN reports their faults. It must not
            # check symmetry again: a change of norm magnifies the asymmetry of a matrix that has
            # passed.
            radius, asymmetry_ulps = jnp.where(units.valid, radius, jnp.nan), math.inf
        operands = request.operator, request.b, radius, request.tol
        found = _run(_SOLUTION, *operands, ball, certify, asymmetry_ulps)
        return Solution(**found, matvecs=jnp.ones((), "int32"))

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
        return *_size_and_symmetry(operator.matrix, ASYMMETRY_ULPS), 0


def _run(
    names: tuple[str, ...],
    operator: Any,
    b: Array,
    radius: Array,
    tol: Array,
    ball: bool,
    certify: bool,
    asymmetry_ulps: float,
) -> dict[str, Array]:
    """The named results, from the kernel if it can run here, and otherwise from its twin."""

    def layout(name: str) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(b.shape if name == "x" else (), _DTYPES.get(name, b.dtype))

    options = ("ball", ball), ("certify", certify), ("asymmetry_ulps", asymmetry_ulps)
    kernel = Kernel("riemax_solve_subproblems", _solve_in_jax, tuple(map(layout, names)), options)
    return dict(zip(names, kernel(operator.matrix, b, radius, tol)))


def _solve_in_jax(
    a: Array,
    b: Array,
    radius: Array,
    tol: Array,
    *,
    ball: bool,
    certify: bool,
    asymmetry_ulps: float,
) -> list[Array]:
    """The twin of `_native/subproblem.cc`."""
    size, symmetric = _size_and_symmetry(a, asymmetry_ulps)
    valid = Checks.of(size, symmetric, b, radius, tol).all()
    units = Units.of(size, b, radius, valid)
    # In a product with a tiny A, terms would underflow. A power of 2 lifts them without rounding.
    factor = tree.eps(b) ** -2
    lift = jnp.where(size < float(jnp.finfo(b.dtype).tiny) * factor, factor, jnp.ones_like(size))
    operator, scale = DenseOperator(lift * a), lift * units.scale
    problem = UnitProblem(operator, scale, units.gradient(b), tol, ball, certify)

    # A is scaled by its own size, so that `vmap` over b or the radius decomposes one matrix.
    half = jnp.where((size > 0) & (size < jnp.inf), a / size / 2, 0)
    eigen = decompose(half + half.T, rounding=rounding_ulps(len(b)) / 2 * tree.eps(b))
    eigen = eigen.scaled(size / units.scale)
    candidate = solve_by_eigenvectors(problem.product, eigen, problem.b, problem.accuracy, ball)

    solution = in_given_units(certify_candidate(problem, candidate), units)
    bounds = [units.scale * getattr(candidate, name) for name in _BOUNDS]
    return [getattr(solution, name) for name in _SOLUTION] + bounds


def _size_and_symmetry(a: Array, asymmetry_ulps: float) -> tuple[Array, Array]:
    size = jnp.max(jnp.where(jnp.isnan(a), jnp.inf, abs(a)))  # XLA's maximum can miss a NaN.
    return size, ~jnp.any(abs(a - a.T) > asymmetry_ulps * tree.eps(a) * size)
