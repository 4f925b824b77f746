"""Derivatives through a solve, by the implicit function theorem.

At the solution, `grad f(x, a) = 0` for all data a. So `Hess f [dx] = -d_a grad f [da]`.

The loop runs on constants. Its outputs then pass through identity functions whose derivative rules
know this, so a program that nobody differentiates holds nothing but the loop.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.tree import Tree
from riemax._jax.compilation import jit, precise
from riemax._jax.derivatives import is_zero, partial_jvp, unknown_unless
from riemax._jax.meshes.manual import NOWHERE, retype
from riemax.solvers._inverse import solve_with_hessian
from riemax.solvers._problem import Problem
from riemax.solvers._result import Result
from riemax.solvers._tangent import TangentSpace


def with_derivatives(result: Result, problem: Problem) -> Result:
    """The result, with `x`, `value` and `aux` as functions of the problem's arrays."""
    x, value, aux = _attach(result.x, result.value, result.aux, problem)
    return result._replace(x=x, value=value, aux=aux)


def derivatives_if(
    is_solution: Array, may_be: Array | None, result: Result, problem: Problem
) -> Result:
    """The theorem says nothing of a point that is no solution, so its derivatives are NaN.

    Where x only `may_be` one, a short step must be enough to cancel its gradient.
    """
    fields = {name: getattr(result, name) for name in ("x", "value", "aux", "multipliers")}
    return result._replace(**_guard((is_solution, may_be, result.grad_norm), fields, problem))


def _is_stationary(problem: Problem, x: Tree, grad_norm: Array) -> Array:
    """Both gradients lie on one side of x, so that the jump at a kink does not count."""
    space = TangentSpace(problem.manifold, x)
    probe = space.probe(0)
    length = tree.divide(tree.eps(x) ** (1 / 3) * space.extent(), space.norm(probe))
    near, far = (problem.evaluate(space.retract(tree.scale(k * length, probe))) for k in (1, 2))
    return grad_norm <= space.safe_norm(space.project(tree.sub(far.grad, near.grad)))


@jax.custom_jvp
def _unchanged(standing: Any, fields: Tree, problem: Problem) -> Tree:
    return fields


@functools.partial(_unchanged.defjvp, symbolic_zeros=True)
@precise
def _unchanged_jvp(primals: Any, tangents: Any) -> tuple[Tree, Tree]:
    (condition, may_be, grad_norm), fields, problem = lax.stop_gradient(primals)
    if may_be is not None:
        test = lambda: _is_stationary(problem, fields["x"], grad_norm)
        condition |= may_be & lax.cond(may_be, test, lambda: may_be)
    # A field may not depend on the data at all, as far as JAX sees. Their sum links it to them.
    moving = [t.real.sum() for t in jax.tree.leaves(tangents[2]) if not is_zero(t)]
    link = tree.total([retype(t, NOWHERE) for t in moving])

    def guarded(field: Array, tangent: Any) -> Any:
        if not jnp.issubdtype(field.dtype, jnp.inexact):
            return tangent
        unknown = unknown_unless(condition, link, field)
        return unknown if is_zero(tangent) else tangent + unknown

    return _unchanged(*primals), jax.tree.map(guarded, fields, tangents[1])


_guard = jit(lambda *arguments: _unchanged(*arguments))


@jit
def _attach(x: Tree, value: Array, aux: Any, problem: Problem) -> tuple[Tree, Array, Any]:
    x, value = stationary_point(x, value, problem)
    return x, value, aux_at(x, aux, problem)


def stationary_point(x: Tree, value: Array, problem: Problem) -> tuple[Tree, Array]:
    """x and the value there, as functions of the problem's arrays."""
    x = _solution(x, problem)
    return x, _value(value, problem, x)


def aux_at(x: Tree, aux: Any, problem: Problem) -> Any:
    """The cost's second output, as a function of x and the problem's arrays."""
    return None if aux is None else _aux(aux, problem, x)


def _on_varied_manifold(problem: Problem, tangent: Problem, x: Tree) -> Tree:
    """x, made to follow the manifold if the manifold's own arrays vary. A zero step does that."""
    return x if is_zero(tangent.manifold) else problem.manifold.retract(x, tree.zeros_like(x))


@jax.custom_jvp
def _solution(x: Tree, problem: Problem) -> Tree:
    return x


@functools.partial(_solution.defjvp, symbolic_zeros=True)
@precise
def _solution_jvp(primals: Any, tangents: Any) -> tuple[Tree, Tree]:
    x, problem, tangent = _solution(*primals), primals[1], tangents[1]

    def point_and_gradient(varied: Problem) -> tuple[Tree, Tree]:
        y = _on_varied_manifold(varied, tangent, x)
        return y, varied._exact_gradient(y)

    with_manifold, change_of_grad = partial_jvp(point_and_gradient, (problem,), (tangent,))
    return x, tree.sub(with_manifold, solve_with_hessian(problem, x, change_of_grad))


@jax.custom_jvp
def _value(value: Array, problem: Problem, x: Tree) -> Array:
    return value


@functools.partial(_value.defjvp, symbolic_zeros=True)
@precise
def _value_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The envelope theorem: motion along the manifold leaves a stationary value unchanged."""
    (_, problem, x), tangent = primals, tangents[1]
    cost = lambda varied: varied.cost(_on_varied_manifold(varied, tangent, x))
    return _value(*primals), partial_jvp(cost, (problem,), (tangent,))


@jax.custom_jvp
def _aux(aux: Any, problem: Problem, x: Tree) -> Any:
    return aux


@functools.partial(_aux.defjvp, symbolic_zeros=True)
def _aux_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    aux = lambda problem, x: problem._function(x)[1]
    return _aux(*primals), partial_jvp(aux, primals[1:], tangents[1:])
