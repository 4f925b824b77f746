"""Derivatives through a solve, by the implicit function theorem.

The loop runs on constants. Its outputs then pass through identity functions whose derivative rules know the
optimality condition, so a program that nobody differentiates holds nothing but the loop.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from riemax._core import tree
from riemax._core.pytree import precise
from riemax._core.tree import Tree
from riemax.solvers._driver import run
from riemax.solvers._inverse import divide
from riemax.solvers._problem import Problem
from riemax.solvers._result import Result
from riemax.solvers._solver import Solver
from riemax.solvers._stopping import Stopping


@functools.partial(jax.jit, static_argnames=("history_steps", "progress"))
def differentiable_run(
    solver: Solver, problem: Problem, x0: Tree, stopping: Stopping, history_steps: int | None, progress: bool
) -> Result:
    """`run`, with derivatives of `x`, `value` and `aux` in the problem's arrays."""
    result = run(*lax.stop_gradient((solver, problem, x0, stopping)), history_steps, progress)
    x = _solution(result.x, problem)
    aux = result.aux if result.aux is None else _aux(result.aux, problem, x)
    return result._replace(x=x, value=_value(result.value, problem, x), aux=aux)


def partial_jvp(fn: Callable[..., Tree], primals: tuple[Tree, ...], tangents: tuple[Tree, ...]) -> Tree:
    """The derivative of fn in those leaves whose tangent is no symbolic zero. Others need not be differentiable."""
    leaves, structure = jax.tree.flatten(primals)
    moving = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if not isinstance(t, SymbolicZero)}
    call = lambda chosen: fn(*jax.tree.unflatten(structure, [chosen.get(i, leaf) for i, leaf in enumerate(leaves)]))
    return jax.jvp(call, ({i: leaves[i] for i in moving},), (moving,))[1]


def _following(problem: Problem, tangent: Problem, x: Tree) -> Tree:
    """x, made to follow the manifold if the manifold's own arrays vary: a zero step puts it back on."""
    if all(isinstance(t, SymbolicZero) for t in jax.tree.leaves(tangent.manifold)):
        return x
    return problem.manifold.retract(x, tree.zeros_like(x))


@jax.custom_jvp
def _solution(x: Tree, problem: Problem) -> Tree:
    return x


@jax.custom_jvp
def _value(value: Array, problem: Problem, x: Tree) -> Array:
    return value


@jax.custom_jvp
def _aux(aux: Any, problem: Problem, x: Tree) -> Any:
    return aux


@functools.partial(_solution.defjvp, symbolic_zeros=True)
@precise
def _solution_jvp(primals: Any, tangents: Any) -> tuple[Tree, Tree]:
    x, problem, tangent = _solution(*primals), primals[1], tangents[1]

    def condition(varied: Problem) -> tuple[Tree, Tree]:
        y = _following(varied, tangent, x)
        return y, varied.evaluate(y).grad

    drift, defect = partial_jvp(condition, (problem,), (tangent,))
    return x, tree.sub(drift, divide(problem, x, defect))


@functools.partial(_value.defjvp, symbolic_zeros=True)
@precise
def _value_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The envelope theorem: motion along the manifold leaves a stationary value unchanged."""
    (_, problem, x), tangent = primals, tangents[1]
    cost = lambda varied: varied.cost(_following(varied, tangent, x))
    return _value(*primals), partial_jvp(cost, (problem,), (tangent,))


@functools.partial(_aux.defjvp, symbolic_zeros=True)
def _aux_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    return _aux(*primals), partial_jvp(lambda problem, x: problem.function(x)[1], primals[1:], tangents[1:])
