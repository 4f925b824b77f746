"""What the solvers of composite problems share: their problem, and their result."""

import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.checks import is_traced
from riemax._core.tree import Tree
from riemax._jax.compilation import jit, precise
from riemax._jax.derivatives import is_zero
from riemax.penalties._norms import L1
from riemax.solvers._constrained.kkt import SaddleProblem, dependence, measure_units
from riemax.solvers._constrained.problem import CompositeProblem, composite_problem, stacked_values
from riemax.solvers._implicit import aux_at, stationary_point
from riemax.solvers._result import Result
from riemax.solvers._solver import Solver
from riemax.solvers._state import State
from riemax.solvers._user_function import Additions


class CompositeSolver(Solver):
    """Its memory has a field `multipliers`."""

    _is_smooth: ClassVar[bool] = False

    def _problem_with(self, additions: Additions, *given: Any) -> CompositeProblem:
        fn, manifold, *others = given
        problem = composite_problem(additions, fn, manifold._for_solvers(), *others)
        if problem.penalty is None and not problem.constraint_count:
            return problem._replace(penalty=L1(0.0))  # Checkpoints cannot hold empty arrays.
        return problem

    def _still_fits(self, problem: Any, old: State, fresh: State) -> Array:
        grad = problem.evaluate_with(old.x, old.memory.multipliers).grad
        change = problem.manifold.norm(old.x, tree.sub(grad, old.grad))
        terms = fresh.grad_norm + old.grad_norm
        return change <= fresh.rounding.grad + tree.eps(old.x) ** 0.5 * terms

    def _complete(self, problem: Any, result: Result) -> Result:
        x, multipliers = result.x, result.state.memory.multipliers
        if is_traced(problem):
            x, multipliers, value, aux = _attach(problem, x, multipliers, result.value, result.aux)
            result = result._replace(x=x, value=value, aux=aux)
        if not problem.is_constrained:
            return result
        violation, shaped = _of_constraints(problem, x, multipliers)
        return result._replace(violation=violation, multipliers=shaped)


@jit
def _of_constraints(problem: CompositeProblem, x: Tree, multipliers: Array) -> tuple[Array, Any]:
    violations = lax.stop_gradient(problem).violations(lax.stop_gradient(x))
    return tree.largest(problem.shaped(violations)), problem.shaped(multipliers)


@jit
def _attach(
    problem: CompositeProblem, x: Tree, multipliers: Array, value: Array, aux: Any
) -> tuple[Tree, Array, Array, Any]:
    """The same outputs, with the derivatives of a stationary point of the Lagrangian."""
    units = measure_units(lax.stop_gradient(problem), x)
    if problem.inequalities is not None:
        weights = dependence(lax.stop_gradient(problem), x, multipliers, units)
        problem = _unless_at_a_kink(problem, x, weights)
    saddle, shifts = SaddleProblem.of(problem, units), multipliers / units.multipliers
    (x, moving), change = stationary_point((x, shifts), jnp.zeros_like(value), saddle)
    multipliers += units.multipliers * (moving - lax.stop_gradient(moving))
    value += units.curvature.astype(value.dtype) * change
    return x, multipliers, value, aux_at(x, aux, problem)


def _unless_at_a_kink(problem: CompositeProblem, x: Tree, weights: Array) -> CompositeProblem:
    """The same problem. Data that would pull dependent constraints apart get NaN derivatives.

    Which of those constraints stay active then depends on the direction of the change.
    """
    leaves, structure = jax.tree.flatten((problem.equalities, problem.inequalities))
    equalities, inequalities = jax.tree.unflatten(structure, _data(structure, leaves, x, weights))
    return problem._replace(equalities=equalities, inequalities=inequalities)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _data(structure: Any, leaves: list[Array], x: Tree, weights: Array) -> list[Array]:
    return leaves


@functools.partial(_data.defjvp, symbolic_zeros=True)
@precise
def _data_jvp(structure: Any, primals: Any, tangents: Any) -> tuple[list[Array], list[Any]]:
    (leaves, x, weights), changes = lax.stop_gradient(primals), list(tangents[0])
    moving = {i: leaves[i] for i, change in enumerate(changes) if not is_zero(change)}

    def constraints(moving: dict[int, Array]) -> Array:
        data = [moving.get(i, leaf) for i, leaf in enumerate(leaves)]
        return stacked_values(jax.tree.unflatten(structure, data), x)

    pull = jax.vjp(constraints, moving)[1]
    mixed = weights * tree.scramble(weights.shape, weights.dtype, seed=1)
    (totals,), (terms,) = pull(weights), pull(mixed)
    for i in moving:
        cancels = abs(totals[i]) <= tree.eps(x) ** 0.25 * abs(terms[i])
        changes[i] *= jnp.where(cancels, 1, jnp.nan).astype(leaves[i].dtype)
    return _data(structure, *primals), changes
