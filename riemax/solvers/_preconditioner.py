"""A user's preconditioner, as part of a solver."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.tree_util import Partial

from riemax._core.closure import Closure, close
from riemax._core.pytree import Pytree
from riemax._core.tree import Tree
from riemax.manifolds._base import Manifold
from riemax.manifolds._groups import Screws
from riemax.solvers._linear import Linear, TangentSpace
from riemax.solvers._pivot import Pivoted, centre
from riemax.solvers._problem import Problem
from riemax.solvers._solver import Solver


class _Traced(Pytree):
    closure: Closure

    def __call__(self, x: Tree, v: Tree) -> Tree:
        return self.closure((x, v))


def _call(pair: tuple[Tree, Tree], preconditioner: Callable[[Tree, Tree], Tree]) -> Tree:
    return preconditioner(*pair)


class Preconditioned(Solver):
    """A solver with a field `preconditioner`: `None`, or a function `(x, v) -> v`."""

    @property
    def _function(self) -> Any:
        return vars(self)["preconditioner"]

    def _check_preconditioner(self) -> None:
        if self._function is None or isinstance(self._function, Partial):
            return
        if not callable(self._function):
            raise TypeError(f"preconditioner must be a function (x, v) -> v, got {type(self._function).__name__}")
        self._set(preconditioner=Partial(self._function))  # A bare function is no leaf that `jit` accepts.

    def _bind(self, x: Tree) -> Solver:
        wrapped = self._function
        if not isinstance(wrapped, Partial):
            return self
        # Unwrapped, so that `close` watches the variables that the function reads.
        closure = close(_call, (x, x), (functools.partial(wrapped.func, *wrapped.args, **wrapped.keywords),))
        got, expected = (jax.tree.map(lambda a: a.shape, v) for v in (closure.out_shape, x))
        if got != expected:
            raise ValueError(f"preconditioner must return a tangent vector of shape {expected}, got {got}")
        return self._replace(preconditioner=_Traced(closure))

    def _adapt(self, problem: Problem, x: Tree) -> tuple[Solver, Problem]:
        if self._function is not None or not isinstance(problem.manifold, Screws):
            return self, problem
        pivoted = Pivoted(problem.manifold.manifolds, centre(problem, x))
        return self._replace(preconditioner=Partial(Pivoted.precondition, pivoted)), problem._replace(manifold=pivoted)

    def _preconditioner_at(self, space: TangentSpace) -> Linear | None:
        return None if self._function is None else functools.partial(self._precondition, *space)

    def _precondition(self, manifold: Manifold, x: Tree, v: Tree) -> Tree:
        if self._function is None:
            return v
        return manifold.project(x, jax.tree.map(lambda a, b: a.astype(b.dtype), self._function(x, v), v))
