"""The inverse of the Hessian at a solution, for implicit derivatives: right whatever the units, or else NaN."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.control import compute_if
from riemax._core.pytree import precise
from riemax._core.tree import Tree
from riemax.solvers._coordinates import FEW_UNKNOWNS, Basis, balance_operator, coordinate_basis, reciprocal, rescale
from riemax.solvers._linear import (
    SMALL_SIZE,
    THOROUGH_SWEEPS,
    Linear,
    TangentSpace,
    fit,
    real_size,
    solve_directly,
    solve_self_adjoint,
)
from riemax.solvers._problem import Problem
from riemax.solvers._rounding import ULPS, nudged

# An iteration aims at the first power of the machine epsilon as its relative residual, and fails above the second.
_TARGET_POWER, _FAILURE_POWER = 0.8, 0.42
_MOST_DRIFT = 0.02  # Of any curvature, between points that the solve cannot tell apart.


class _DualBases(NamedTuple):
    """Bases with `<left_i, H right_j> = 1` if i = j and 0 otherwise, so that H has the inverse `right left'`."""

    left: Array
    right: Array


@precise
def _diagonalize(problem: Problem, space: TangentSpace, scales: Tree) -> tuple[_DualBases, Array]:
    """Dual bases for the Hessian, and whether they still fit it a Newton step and a few ulps away.

    The second round takes its products in the bases of the first. For a sum of squares it therefore loses only as many
    digits as the Jacobian's condition number, not its square.
    """
    grad = problem.evaluate(space.x).grad

    def improve(carry: Any, last: Array) -> tuple[Any, Any]:
        bases, nearby = carry
        left, right = Basis(space, bases.left), Basis(space, bases.right)
        hessian = problem.hessian(tree.where(last, nearby, space.x))
        matrix = left.matrix(hessian, right)
        u, values, vt = jnp.linalg.svd(jnp.where(jnp.isfinite(matrix), matrix, 0))
        roots = lax.rsqrt(jnp.maximum(values, tree.eps(values) * values[0]))
        left, right = left.transformed(u * roots), right.transformed(vt.T * roots)
        nearby = nudged(space.manifold.retract(space.x, right.vector(-left.products(grad))), ULPS)
        drift = tree.norm(matrix - jnp.eye(len(matrix), dtype=matrix.dtype))
        return (_DualBases(left.rows, right.rows), nearby), (bases, drift)

    rows = coordinate_basis(space).scaled(scales).rows
    rounds: Any = lax.scan(improve, (_DualBases(rows, rows), space.x), jnp.arange(3) == 2)[1]
    bases, drifts = rounds
    return _DualBases(bases.left[-1], bases.right[-1]), drifts[-1] <= _MOST_DRIFT


def _solve_by_residual(space: TangentSpace, apply: Linear, adjoint: Linear, scales: Tree, b: Tree) -> Tree:
    """Solve as it stands, which gives the shortest solution of a singular equation; failing that, with the scales."""
    eps = tree.eps(b)
    weighted_norm = lambda v: space.safe_norm(rescale(scales, v))

    def solve_with(scales: Tree) -> Tree:
        scaled = lambda map: lambda v: rescale(scales, map(rescale(scales, v)))
        size = space.safe_norm(rescale(scales, b))
        unit = tree.scale(tree.divide(1, size), rescale(scales, b))
        target, budget = jnp.asarray(eps**_TARGET_POWER, size.dtype), space.budget(2 * THOROUGH_SWEEPS)
        if apply is adjoint:
            v = solve_self_adjoint(space, scaled(apply), unit, target, budget)
        elif real_size(b) <= SMALL_SIZE:
            v = solve_directly(space, scaled(apply), unit)
        else:
            v = fit(
                space, scaled(apply), scaled(adjoint), unit, space.inner, budget=budget, residual_target=target
            ).solution
        return tree.scale(size, rescale(scales, v))

    def attempt(loop: tuple[Tree, Array, Array]) -> tuple[Tree, Array, Array]:
        attempts = loop[2]
        uniform = jax.tree.map(lambda a: jnp.full_like(a, 1 / tree.largest(reciprocal(scales))), scales)
        v = solve_with(tree.where(attempts == 0, uniform, scales))
        return v, weighted_norm(tree.sub(apply(v), b)) <= eps**_FAILURE_POWER * weighted_norm(b), attempts + 1

    first = tree.zeros_like(b), tree.largest(b) == 0, jnp.int32(0)
    v, solved, _ = lax.while_loop(lambda loop: ~loop[1] & (loop[2] < 2), attempt, first)
    return tree.scale(jnp.where(solved, 1, jnp.nan), v)


def _at_any_size(solve: Linear) -> Callable[[Linear, Tree], Tree]:
    """A linear map, applied to a vector of size 1 so that nothing in it overflows or underflows."""

    def scaled_solve(_: Linear, b: Tree) -> Tree:
        size = tree.largest(b)
        return tree.scale(size, solve(jax.tree.map(lambda a: tree.divide(a, size).astype(a.dtype), b)))

    return scaled_solve


def divide(problem: Problem, x: Tree, b: Tree) -> Tree:
    """The tangent v with `hessian(v) = project(b)`, as a linear function of b that JAX can transpose."""
    varying = TangentSpace(problem.manifold, x), problem.hessian(x)
    problem, x = lax.stop_gradient((problem, x))
    space, hessian = TangentSpace(problem.manifold, x), problem.hessian(x)
    adjoint = hessian if problem.self_adjoint else space.adjoint(hessian)
    scales, _ = balance_operator(space, hessian)
    # A multiple of the identity on the normal space makes the map invertible, also as that space turns with x. If it
    # were smaller than the Hessian, the rounding of a normal part would drown the solution.
    stiffness = tree.largest(reciprocal(scales)) ** 2
    bases, regular = _diagonalize(problem, space, scales) if real_size(x) <= FEW_UNKNOWNS else (None, False)

    def solve_tangent(b: Tree, transposed: bool) -> Tree:
        maps = (adjoint, hessian) if transposed else (hessian, adjoint)
        by_residual = lambda b: _solve_by_residual(space, *maps, scales, b)
        if bases is None:
            return by_residual(b)
        left, right = (Basis(space, rows) for rows in (bases[::-1] if transposed else bases))
        return compute_if(jnp.logical_not(regular), by_residual, b, right.vector(left.products(b)))

    def solve(b: Tree) -> Tree:
        tangent = space.project(b)
        return tree.axpy(1 / stiffness, tree.sub(b, tangent), solve_tangent(space.project(tangent), False))

    def solve_transposed(cotangent: Tree) -> Tree:
        v = solve_tangent(space.project(space.vector(cotangent)), True)
        normal = tree.sub(cotangent, space.covector(lambda u: tree.dot(tree.conj(cotangent), u)))
        return tree.axpy(1 / stiffness, normal, space.covector(lambda u: space.inner(u, v)))

    def extended(space: TangentSpace, hessian: Linear, v: Tree) -> Tree:
        tangent = space.project(v)
        return tree.axpy(stiffness, tree.sub(v, tangent), hessian(tangent))

    project, matvec = varying[0].project, functools.partial(extended, *varying)
    return project(lax.custom_linear_solve(matvec, project(b), _at_any_size(solve), _at_any_size(solve_transposed)))
