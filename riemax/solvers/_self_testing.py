"""Solvers whose solutions are not zeros of the cost's gradient, so that each has its own test."""

import abc
from typing import Any

from jax import Array

from riemax.solvers._solver import Move, Solver
from riemax.solvers._state import State


class SelfTestingSolver(Solver):
    """The driver returns its last point, and leaves the verdict on it to `_test`."""

    @abc.abstractmethod
    def _awaits_test(self, state: State) -> Array:
        """Whether x may be a solution."""

    @abc.abstractmethod
    def _test(self, problem: Any, state: State) -> Move:
        """A step that ends the solve with its status, or else lets it go on."""

    @abc.abstractmethod
    def _gradient_suffices(self, state: State) -> Array:
        """Whether x meets every condition for a solution but that on `grad_norm`."""

    @abc.abstractmethod
    def _complete(self, problem: Any, result: Any) -> Any:
        """The result with this solver's own fields, and with derivatives if `problem` is traced."""

    @abc.abstractmethod
    def _still_fits(self, problem: Any, old: State, fresh: State) -> Array:
        """Whether a state that is resumed belongs to this problem. `fresh` starts anew at its x."""

    def _cost_is_attainable(self, state: State) -> Any:
        """Whether a feasible point has about this cost. Only then can it show there is no bound."""
        return True
