"""From a user's function to a problem, or to an error that says what is wrong."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from riemax._core.analytic import is_analytic
from riemax._core.arguments import with_arguments
from riemax._core.arrays import as_scalar
from riemax._core.checks import check_function, is_traced
from riemax._core.digits import may_have_lost_digits, require_digits
from riemax._core.pytree import Pytree, static
from riemax._core.tree import Tree
from riemax._jax.closure.tracing import Closure, close, constants_in_full
from riemax._jax.compilation import with_promotion
from riemax._linalg.as_operator import as_operator, is_sparse
from riemax._linalg.forms.run import with_fast_products
from riemax.manifolds._base import Manifold
from riemax.solvers._costs.from_numpy import NumPyCost
from riemax.solvers._problem import Problem


class _WithAux(Pytree):
    """`x -> (output, aux)`, whether or not the user's function has an aux."""

    closure: Any  # A `Closure`, or what stands in for one.
    has_aux: bool
    is_analytic: bool = static(default=False)

    @property
    def out_shape(self) -> Tree:
        return self.closure.out_shape[0] if self.has_aux else self.closure.out_shape

    def __call__(self, x: Tree) -> tuple[Any, Any]:
        return tuple(self.closure(x)) if self.has_aux else (self.closure(x), None)


class _Scalar(Pytree):
    """A cost that returns an array of one entry."""

    function: _WithAux

    def __call__(self, x: Tree) -> tuple[Any, Any]:
        value, aux = self.function(x)
        return as_scalar(value), aux


def trace_checked(name: str, fn: Callable[..., Any], x: Tree, args: Any, has_aux: bool) -> _WithAux:
    check_function(name, fn)
    if not isinstance(args, tuple):
        raise TypeError(
            f"args must be a tuple, got {type(args).__name__}; write args=(a,) for one argument"
        )

    def trace(args: tuple[Any, ...]) -> Closure:
        if not isinstance(fn, NumPyCost):
            is_scipy = lambda a: hasattr(a, "tocsr") and is_sparse(a)
            args = tuple(as_operator(a) if is_scipy(a) else a for a in args)
        elif not is_traced(x, args):
            fn.try_out(x, args)
        return _close_checked(name, fn, x, args)

    closure = with_arguments(name, trace, args)
    out = closure.out_shape
    if has_aux and not (isinstance(out, tuple | list) and len(out) == 2):
        raise TypeError(f"with has_aux=True, {name} must return a pair (output, aux), got {out}")
    return _WithAux(closure, has_aux, is_analytic(fn))


def _close_checked(name: str, fn: Any, x: Tree, args: Any) -> Closure:
    """Raises if narrowing to 32 bits would spoil the data of the function."""
    closure = close(fn, x, args)
    if jnp.result_type(float).itemsize == 8:
        return closure
    given = jax.tree.leaves_with_path(args)
    read = {id(array) for array in closure.arrays_in_use}
    for path, array in given:
        if id(array) in read:
            require_digits("args" + jax.tree_util.keystr(path), array)
    is_enclosed = lambda a: not any(a is array for _, array in given)
    if not any(map(may_have_lost_digits, filter(is_enclosed, closure.arrays))):
        return closure

    del closure  # JAX reuses the narrow copy of an array for as long as that lives.
    for array in constants_in_full(fn, x, args):
        require_digits(f"an array that the {name} reads", array)
    return close(fn, x, args)


def cost_problem(
    cost: Callable[..., Any], manifold: Manifold, x: Tree, args: Any, has_aux: bool
) -> Problem:
    function = trace_checked("cost", cost, x, args, has_aux)
    out = function.out_shape
    if getattr(out, "size", None) != 1 or not jnp.issubdtype(out.dtype, jnp.floating):
        hint = "; pass has_aux=True if it returns (value, aux)" if isinstance(out, tuple) else ""
        if getattr(out, "size", 1) != 1:
            hint = "; for a vector of residuals, use rx.least_squares"
        raise TypeError(f"cost must return a real floating scalar, got {out}{hint}")
    function = function._replace(closure=with_fast_products(function.closure))
    return Problem(_Scalar(function) if out.ndim else function, manifold)


class Additions(NamedTuple):
    """What a user adds to a smooth cost. See `minimize`."""

    equalities: Any = None
    inequalities: Any = None
    penalty: Any = None

    @property
    def has_constraints(self) -> bool:
        return self.equalities is not None or self.inequalities is not None


def widened(x: Tree, problem: Problem) -> Tree:
    """x, in the precision that the data give the functions' values, if that is higher."""
    is_function = lambda node: isinstance(node, _WithAux | Closure)
    nodes = jax.tree.leaves(problem._replace(manifold=None), is_function)
    outputs = [node.out_shape for node in nodes if is_function(node)]
    floats = [a.dtype for a in jax.tree.leaves(outputs) if jnp.issubdtype(a.dtype, jnp.inexact)]
    widest = max((jnp.finfo(dtype) for dtype in floats), key=lambda kind: kind.bits, default=None)
    if widest is None or any(jnp.finfo(a.dtype).bits >= widest.bits for a in jax.tree.leaves(x)):
        return x
    promote = with_promotion(jnp.promote_types)
    return jax.tree.map(lambda a: a.astype(promote(a.dtype, widest.dtype)), x)


# For each value of `Solver.solves`. `_api` adds the other kinds of problem.
PROBLEM_OF: dict[str, Callable[..., Problem]] = {"minimize": cost_problem}
