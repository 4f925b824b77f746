"""The direct method: a C++ kernel on the CPU, and its twin in plain JAX."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._linalg.eigen_trs import decompose, solve_subproblem
from riemax._linalg.krylov_trs import Candidate
from riemax._linalg.operators import DenseOperator, Operator
from riemax._native.call import Kernel
from riemax.subproblem._certificate import judge, rounding_ulps
from riemax.subproblem._checks import Checks
from riemax.subproblem._problem import ASYMMETRY_ULPS, Method, UnitProblem
from riemax.subproblem._result import Solution
from riemax.subproblem._units import Units

_LARGEST = 2**14  # Two gigabytes for each copy of the matrix, and minutes of work.

# The kernel's results, in its order: those that make a `Solution`, then what its certificate knew of the spectrum.
_SOLUTION = ("x", "value", "multiplier", "residual", "gap", "hard_case", "on_boundary", "status")
_BOUNDS = ("lowest", "norm")
_DTYPES = {"hard_case": "bool", "on_boundary": "bool", "status": "int32"}


class Dense(Method):
    """Factor A, then solve the secular equation: the fastest method for small matrices and for big batches.

    On a CPU, a C++ kernel reduces A to tridiagonal form, with one instance of a batch in each SIMD lane. On a GPU, or
    without the kernel, plain JAX takes an eigendecomposition. Instances that share A share that work.

    It takes O(n^3) work whatever the spectrum, and needs no randomness. It ignores a warm start, and its certificate
    costs nothing, so it ignores `certify=False` too.
    """

    def _represent(self, operator: Operator, b: Array) -> Operator:
        if isinstance(operator, DenseOperator):
            return operator
        if len(b) > _LARGEST:
            raise ValueError(f"Dense() would form a {len(b)}-by-{len(b)} matrix; use rx.subproblem.Lanczos()")
        return DenseOperator(operator @ jnp.eye(len(b), dtype=b.dtype))

    def _inspect(self, operator: Any, b: Array) -> tuple[Array, Array, Any]:
        return *_size_and_symmetry(operator.matrix, ASYMMETRY_ULPS), 0

    def _solve(self, problem: UnitProblem) -> Candidate:
        """For methods that build on this one. `btrs` and `trs` themselves call `solve_dense`."""
        operator, scale = self._represent(problem.operator, problem.b), problem.scale
        operands = operator, scale * problem.b, jnp.ones((), scale.dtype), problem.tol
        found = _run(_SOLUTION + _BOUNDS, *operands, ball=problem.ball, certify=True, asymmetry_ulps=math.inf)
        return Candidate(
            x=found["x"],
            on_boundary=found["on_boundary"],
            lowest=found["lowest"] / scale,
            hard_case=found["hard_case"],
            norm=found["norm"] / scale,
            products=jnp.zeros((), "int32"),
            exhausted=jnp.array(False),
        )


def solve_dense(
    operator: Operator, b: Array, radius: Array, tol: Array, ball: bool, certify: bool, verdict: Array | None
) -> Solution:
    """Check, scale, solve and certify.

    A caller with more to check, such as a norm, passes its `verdict` on the whole input. The symmetry of A is then not
    checked again: a change of norm magnifies the asymmetry of a matrix that has passed.
    """
    asymmetry_ulps = float(ASYMMETRY_ULPS)
    if verdict is not None:
        radius, asymmetry_ulps = jnp.where(verdict, radius, jnp.nan), math.inf
    found = _run(_SOLUTION, operator, b, radius, tol, ball=ball, certify=certify, asymmetry_ulps=asymmetry_ulps)
    return Solution(**found, matvecs=jnp.ones((), "int32"))


def _run(
    names: tuple[str, ...], operator: Any, b: Array, radius: Array, tol: Array, **options: Any
) -> dict[str, Array]:
    results = tuple(jax.ShapeDtypeStruct(b.shape if name == "x" else (), _DTYPES.get(name, b.dtype)) for name in names)
    kernel = Kernel("riemax_solve_subproblems", _solve_in_jax, results, tuple(options.items()))
    return dict(zip(names, kernel(operator.matrix, b, radius, tol)))


def _size_and_symmetry(a: Array, asymmetry_ulps: float) -> tuple[Array, Array]:
    size = jnp.max(jnp.where(jnp.isnan(a), jnp.inf, abs(a)))  # XLA's maximum of a long array can miss a NaN.
    return size, ~jnp.any(abs(a - a.T) > asymmetry_ulps * tree.eps(a) * size)


def _solve_in_jax(
    a: Array, b: Array, radius: Array, tol: Array, *, ball: bool, certify: bool, asymmetry_ulps: float
) -> list[Array]:
    """The twin of `_native/subproblem.cc`."""
    size, symmetric = _size_and_symmetry(a, asymmetry_ulps)
    units = Units.of(size, b, radius, Checks.of(size, symmetric, b, radius, tol).all())
    problem = UnitProblem(
        DenseOperator(a), units.scale, units.gradient(b), x0=None, key=None, tol=tol, ball=ball, certify=certify
    )

    # A is scaled by its own size, so that `vmap` over b or the radius leaves one matrix to decompose.
    half = jnp.where((size > 0) & (size < jnp.inf), a / size / 2, 0)
    spectrum = decompose(half + half.T, rounding_ulps(len(b)) / 2 * tree.eps(b)).scaled(size / units.scale)
    candidate = solve_subproblem(problem.product, spectrum, problem.b, problem.accuracy, ball)

    solution = units.restore(judge(problem, candidate))
    return [getattr(solution, name) for name in _SOLUTION] + [
        units.scale * getattr(candidate, name) for name in _BOUNDS
    ]
