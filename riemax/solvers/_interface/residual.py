"""The problem of minimising a sum of squares."""

from typing import Any

from jax import Array

from riemax._core import tree
from riemax._core.pytree import Pytree
from riemax._core.tree import Tree
from riemax.solvers._interface.problem import Problem


class HalfSquare(Pytree):
    """The cost `|residual|^2 / 2`, which remembers its residual."""

    residual: Any

    def __call__(self, x: Tree) -> tuple[Array, Any]:
        residual, aux = self.residual(x)
        return tree.dot(residual, residual) / 2, aux


class ResidualProblem(Problem):
    """Minimise `|residual(x)|^2 / 2`."""

    _function: HalfSquare

    def residual(self, x: Tree) -> Tree:
        return self._function.residual(x)[0]
