"""A user's preconditioner, as part of a solver."""

import functools
from typing import Any

from jax.tree_util import Partial

from riemax._core import tree
from riemax._core.checks import check_function
from riemax._core.pytree import Pytree
from riemax._core.tree import Tree
from riemax._jax.closure.tracing import Closure, close
from riemax.manifolds._groups import Screws
from riemax.solvers._problem import Problem
from riemax.solvers._smooth.pivot import Pivoted, centre
from riemax.solvers._solver import Solver
from riemax.solvers._tangent import Linear, TangentSpace


class _Traced(Pytree):
    closure: Closure

    def __call__(self, x: Tree, v: Tree) -> Tree:
        return self.closure((x, v))


class Preconditioned(Solver):
    """A solver with a field `preconditioner`: `None`, or a function `(x, v) -> v`."""

    @property
    def _function(self) -> Any:
        return vars(self).get("preconditioner")  # An old pickle may lack the field.

    def _check_preconditioner(self) -> None:
        if self._function is None or isinstance(self._function, Partial):
            return
        check_function("preconditioner", self._function, "(x, v) -> v")
        self._set(preconditioner=Partial(self._function))  # `jit` takes no bare function.

    def _bind(self, x: Tree) -> Solver:
        wrapped = self._function
        if not isinstance(wrapped, Partial):
            return self
        closure = close(lambda pair: wrapped(*pair), (x, x))
        got, expected = tree.shapes(closure.out_shape), tree.shapes(x)
        if got != expected:
            raise ValueError(
                f"preconditioner must return a tangent vector of shape {expected}, got {got}"
            )
        return self._replace(preconditioner=_Traced(closure))

    def _adapt(self, problem: Problem, x: Tree) -> tuple[Solver, Problem]:
        """A single rigid motion gets a preconditioner by default."""
        if self._function is not None or not isinstance(problem.manifold, Screws):
            return self, problem
        pivoted = Pivoted(problem.manifold.manifolds, centre(problem, x))
        solver = self._replace(preconditioner=Partial(Pivoted.precondition, pivoted))
        return solver, problem._replace(manifold=pivoted)

    def _preconditioner_at(self, space: TangentSpace) -> Linear | None:
        return None if self._function is None else functools.partial(self._precondition, space)

    def _precondition(self, space: TangentSpace, v: Tree) -> Tree:
        if self._function is None:
            return v
        return space.project(tree.cast_like(self._function(space.x, v), v))
