"""The inverse of the Hessian at a solution: right whatever the units, or else NaN."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.tree import Tree
from riemax._jax.compilation import precise
from riemax._jax.control import compute_if
from riemax._linalg.svd import thin_svd
from riemax.solvers._coordinates import (
    FEW_UNKNOWNS,
    Basis,
    balance_operator,
    coordinate_basis,
)
from riemax.solvers._linear_solvers import (
    SMALL_SIZE,
    PreconditionedSpace,
    cgls,
    minres,
    solve_definite,
    solve_directly,
)
from riemax.solvers._problem import Problem
from riemax.solvers._rounding import ULPS, nudged
from riemax.solvers._tangent import THOROUGH_SWEEPS, Linear, TangentSpace

# Powers of the machine epsilon: the relative residual that an iteration aims at, and fails above.
_TARGET_POWER, _FAILURE_POWER = 0.8, 0.42
_MOST_DRIFT = 0.02  # Of any curvature, between points that the solve cannot tell apart.


def solve_with_hessian(problem: Problem, x: Tree, b: Tree) -> Tree:
    """The tangent v with `hessian(v) = project(b)`, as a linear function that JAX can transpose."""
    # Higher derivatives see the Hessian vary through this pair. The solves take it as constant.
    varying_space, varying_hessian = TangentSpace(problem.manifold, x), problem.hessian(x)
    problem, x = lax.stop_gradient((problem, x))
    space, hessian = TangentSpace(problem.manifold, x), problem.hessian(x)
    adjoint = hessian if problem._is_minimization else space.adjoint(hessian)

    scales, _ = balance_operator(space, hessian)
    # A multiple of the identity on the normal space makes the map invertible. If it were smaller
    # than the Hessian, the rounding of a normal part would drown the solution.
    stiffness = tree.largest(tree.reciprocal(scales)) ** 2
    few_unknowns = tree.real_size(x) <= FEW_UNKNOWNS
    bases, regular = _diagonalize(problem, space, scales) if few_unknowns else (None, False)

    def solve_tangent(b: Tree, transposed: bool) -> Tree:
        maps = (adjoint, hessian) if transposed else (hessian, adjoint)
        iteratively = functools.partial(_solve_and_check, space, *maps, problem._definite, scales)
        if bases is None:
            if (inverse := problem._pseudo_inverse_at(space)) is None:
                return iteratively(b)
            v, solved = _solve_preconditioned(
                PreconditionedSpace(space, inverse), hessian, scales, b
            )
            return compute_if(~solved, iteratively, b, v)
        left, right = (Basis(space, rows) for rows in (bases[::-1] if transposed else bases))
        directly = right.vector(left.products(b))
        return compute_if(jnp.logical_not(regular), iteratively, b, directly)

    def solve(b: Tree) -> Tree:
        tangent = space.project(b)
        v = solve_tangent(space.project(tangent), transposed=False)
        return tree.axpy(1 / stiffness, tree.sub(b, tangent), v)

    def solve_transposed(cotangent: Tree) -> Tree:
        v = solve_tangent(space.project(space.vector(cotangent)), transposed=True)
        tangent_part = space.covector(lambda u: tree.dot(tree.conj(cotangent), u))
        normal_part = tree.sub(cotangent, tangent_part)
        return tree.axpy(1 / stiffness, normal_part, space.covector(lambda u: space.inner(u, v)))

    def extended_hessian(v: Tree) -> Tree:
        tangent = varying_space.project(v)
        return tree.axpy(stiffness, tree.sub(v, tangent), varying_hessian(tangent))

    solves = _at_any_size(solve), _at_any_size(solve_transposed)
    v = lax.custom_linear_solve(extended_hessian, _tied(varying_space.project(b)), *solves)
    return varying_space.project(v)


def _tied(b: Tree) -> Tree:
    """b, with each array depending on all. JAX cannot transpose a solve if one is a constant."""
    if len(jax.tree.leaves(b)) == 1:
        return b
    zero = tree.total(jax.tree.map(lambda a: (0 * a.real).sum(), b))
    return jax.tree.map(lambda a: a + zero.astype(a.dtype), b)


def _at_any_size(solve: Linear) -> Callable[[Linear, Tree], Tree]:
    """A linear map, applied to a vector of size 1 so that nothing in it overflows or underflows."""

    def scaled_solve(_: Linear, b: Tree) -> Tree:
        size = tree.largest(b)
        unit = jax.tree.map(lambda a: tree.divide(a, size).astype(a.dtype), b)
        return tree.scale(size, solve(unit))

    return scaled_solve


class _DualBases(NamedTuple):
    """Bases with `left' H right = I`, so that H has the inverse `right left'`."""

    left: Array
    right: Array


@precise
def _diagonalize(problem: Problem, space: TangentSpace, scales: Tree) -> tuple[_DualBases, Array]:
    """Dual bases for the Hessian, and whether they still fit it a Newton step and a few ulps away.

    There are three rounds. The second takes its products in the bases of the first. For a sum of
    squares it therefore loses only as many digits as the Jacobian's condition number, not its
    square. The third takes them at the nearby point.
    """
    grad = problem._exact_gradient(space.x)

    def improve(carry: Any, is_last: Array) -> tuple[Any, Any]:
        bases, nearby = carry
        left, right = Basis(space, bases.left), Basis(space, bases.right)
        matrix = left.matrix(problem.hessian(tree.where(is_last, nearby, space.x)), right)
        drift = tree.norm(matrix - jnp.eye(len(matrix), dtype=matrix.dtype))

        u, values, vt = thin_svd(jnp.where(jnp.isfinite(matrix), matrix, 0))
        roots = lax.rsqrt(jnp.maximum(values, tree.eps(values) * values[0]))
        left, right = left.transformed(u * roots), right.transformed(vt.T * roots)
        newton_step = right.vector(-left.products(grad))
        nearby = nudged(space.retract(newton_step), ULPS)
        return (_DualBases(left.rows, right.rows), nearby), (bases, drift)

    rows = coordinate_basis(space).scaled(scales).rows
    rounds = lax.scan(improve, (_DualBases(rows, rows), space.x), jnp.arange(3) == 2)[1]
    bases, drift = tree.index(rounds, -1)
    return bases, drift <= _MOST_DRIFT


def _solve_preconditioned(
    space: PreconditionedSpace, hessian: Linear, scales: Tree, b: Tree
) -> tuple[Tree, Array]:
    """The solution, and whether its residual is small.

    The preconditioner's norm tells that best, except in its null space. There the plain norm has to
    do, in which the rounding of a long solution leaves a larger residual.
    """
    apply = lambda pair: space.from_gradient(hessian(pair.vector))
    right_side, eps = space.from_gradient(b), tree.eps(b)
    size = space.norm(right_side)
    v = solve_definite(space, apply, right_side, eps**_TARGET_POWER * size, space.space.budget())
    residual = space.from_gradient(space.space.project(tree.sub(hessian(v.vector), b)))
    solved = space.norm(residual) <= eps**_FAILURE_POWER * size

    plain = lambda scales, u: space.space.safe_norm(tree.rescale(scales, u))
    sizes = plain(scales, b) + eps ** (_FAILURE_POWER / 2) * plain(
        tree.reciprocal(scales), v.vector
    )
    return v.vector, solved & (plain(scales, residual.gradient) <= eps**_FAILURE_POWER * sizes)


class _Attempts(NamedTuple):
    solution: Tree
    solved: Array
    attempts: Array


def _solve_and_check(
    space: TangentSpace, apply: Linear, adjoint: Linear, definite: bool, scales: Tree, b: Tree
) -> Tree:
    """The solution if its residual is small, and otherwise NaN.

    The first attempt scales all variables alike, which gives the shortest solution of a singular
    equation. The second uses the scales.
    """
    least_scale = 1 / tree.largest(tree.reciprocal(scales))
    uniform = jax.tree.map(lambda a: jnp.full_like(a, least_scale), scales)
    weighted_norm = lambda v: space.safe_norm(tree.rescale(scales, v))

    def attempt(old: _Attempts) -> _Attempts:
        chosen = tree.where(old.attempts == 0, uniform, scales)
        v = _solve_scaled(space, apply, adjoint, definite, chosen, b)
        residual = weighted_norm(tree.sub(apply(v), b))
        solved = residual <= tree.eps(b) ** _FAILURE_POWER * weighted_norm(b)
        return _Attempts(v, solved, old.attempts + 1)

    first = _Attempts(tree.zeros_like(b), tree.largest(b) == 0, jnp.int32(0))
    last = lax.while_loop(lambda a: ~a.solved & (a.attempts < 2), attempt, first)
    return tree.scale(jnp.where(last.solved, 1, jnp.nan), last.solution)


def _solve_scaled(
    space: TangentSpace, apply: Linear, adjoint: Linear, definite: bool, scales: Tree, b: Tree
) -> Tree:
    """Solve `S apply(S u) = S b`, and return `S u`."""

    def scaled(linear: Linear) -> Linear:
        return lambda u: tree.rescale(scales, linear(tree.rescale(scales, u)))

    size = space.safe_norm(tree.rescale(scales, b))
    unit = tree.scale(tree.divide(1, size), tree.rescale(scales, b))
    target = jnp.asarray(tree.eps(b) ** _TARGET_POWER, size.dtype)
    budget = space.budget(2 * THOROUGH_SWEEPS)
    if not definite:
        u, _ = minres(space, scaled(apply), unit, tree.eps(b) ** _TARGET_POWER, budget)
    elif apply is adjoint:
        u = solve_definite(space, scaled(apply), unit, target, budget)
    elif tree.real_size(b) <= SMALL_SIZE:
        u = solve_directly(space, scaled(apply), unit)
    else:
        maps = scaled(apply), scaled(adjoint)
        u = cgls(space, *maps, unit, space.inner, budget=budget, residual_target=target).solution
    return tree.scale(size, tree.rescale(scales, u))
