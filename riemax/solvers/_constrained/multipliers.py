"""What the method of multipliers keeps between its inner solves, and how it plans the next.

An inner solve has one of three goals. After it:

    goal        if                                  then
    COST        the KKT conditions hold             test x
                the residuals did not fall enough   raise the stiffness; at its limit, DISTANCE
    DISTANCE    x is feasible                       COST
                the violations did not fall enough  test x; if they are least, VIOLATION
    VIOLATION   the same                            the same; if they are least, INFEASIBLE
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.pytree import Pytree
from riemax._core.tree import Tree
from riemax.solvers._constrained.kkt import (
    Units,
    constraint_noise,
    measure_units,
    size_of,
    snap,
    with_true_subgradient,
)
from riemax.solvers._constrained.problem import CompositeProblem
from riemax.solvers._problem import Problem
from riemax.solvers._rounding import MARGIN, ULPS

_GROWTH = 10  # The first stiffness, and the factor by which it is raised.
_PROGRESS = 1 / 4  # The factor by which a step should cut the residuals.


class Goal(enum.IntEnum):
    """What an inner solve minimises. Saved states hold these numbers."""

    COST = 0  # The augmented Lagrangian.
    DISTANCE = 1  # The squared violations in `Units`, so that the verdict does not depend on units.
    VIOLATION = 2  # The squared violations as the user measures them.


class Memory(NamedTuple):
    multipliers: Array
    units: Units
    stiffness: Array  # Of the terms, over that of the cost.
    residuals: Array  # After the last inner solve.
    noise: Array  # Of each constraint at x, and 0 for the terms of a penalty.
    reach: Array  # The largest entry of x so far, up to 1: the size that `noise` gives a zero.
    anchor: Tree  # The feasible point of least cost so far.
    anchor_value: Array  # Infinite if there is none.
    goal: Array
    feasible: Array  # Whether the violations are near rounding.
    awaits_test: Array
    warm: Array  # Whether x and the multipliers come from another solver.

    @classmethod
    def at(cls, problem: CompositeProblem, x: Tree, value: Array) -> "Memory":
        units, no = measure_units(problem, x), jnp.array(False)
        zeros, reach = jnp.zeros_like(units.slopes), jnp.minimum(tree.largest(x), 1)
        feasible = jnp.all(abs(problem.violations(x)) <= constraint_noise(problem, x, reach))
        return cls(
            multipliers=zeros,
            units=units,
            stiffness=jnp.full_like(units.curvature, _GROWTH),
            residuals=zeros + jnp.finfo(zeros.dtype).max,
            noise=zeros,
            reach=reach,
            anchor=x,
            anchor_value=jnp.where(feasible, value, jnp.inf),
            goal=jnp.int32(Goal.COST),
            feasible=no,
            awaits_test=no,
            warm=no,
        )

    @property
    def weights(self) -> Array:
        return self.stiffness * self.units.weights

    @property
    def seeks_cost(self) -> Array:
        return self.goal == Goal.COST

    def merit(self, problem: CompositeProblem) -> Problem:
        """The problem of an inner solve."""
        return Problem(_Merit(problem, self), problem.manifold)

    def bounded(self, x: Tree) -> "Memory":
        """With no multiplier that shifts its term by more than the size of x."""
        bound = self.stiffness * self.units.multipliers * size_of(x)
        return self._replace(multipliers=jnp.clip(self.multipliers, -bound, bound))

    def relaxed(self, problem: CompositeProblem) -> "Memory":
        """For the test. A constraint that binds only to rounding must not hide a way down."""
        y, of_penalty = problem.split(self.multipliers)
        least = problem.split(self.weights * self.noise)[0]
        y = jnp.where(problem.is_inequality & (y <= least), -least, y)
        return self._replace(multipliers=jnp.concatenate([y, of_penalty]), noise=ULPS * self.noise)

    def stiffer_if(self, condition: Array) -> "Memory":
        """Up to where half the digits of the cost's curvature are left."""
        raised = _GROWTH * self.stiffness
        has_room = raised <= tree.eps(raised) ** -0.5
        return self._replace(stiffness=jnp.where(condition & has_room, raised, self.stiffness))

    def settled(self, problem: CompositeProblem, x: Tree) -> tuple[Tree, "Memory"]:
        """Note whether the residuals are 0 to rounding. If so, give x the penalty's exact zeros."""
        x, exact = snap(problem, x, self.multipliers, self.units.weights)
        mended, is_subgradient = with_true_subgradient(problem, x, self.multipliers)
        y = jnp.where(exact, mended, self.multipliers)

        noise, violations = constraint_noise(problem, x, self.reach), abs(problem.violations(x))
        complementary = (problem.split(y)[0] == 0) | (abs(problem.constraints(x)) <= noise)
        return x, self._replace(
            multipliers=y,
            noise=jnp.pad(noise, (0, len(y) - len(noise))),
            feasible=jnp.all(violations <= MARGIN * noise),
            awaits_test=jnp.all((violations <= noise) & complementary) & exact & is_subgradient,
        )

    def anchored(self, x: Tree, value: Array) -> "Memory":
        """With x as the anchor, if it is feasible and better."""
        better = self.feasible & (value < self.anchor_value)
        anchor, value = tree.where(better, (x, value), (self.anchor, self.anchor_value))
        return self._replace(anchor=anchor, anchor_value=value)

    def planned(self, old: "Memory", conclusive: Array) -> "Memory":
        """The table above. An inner solve that merely ran out of steps is not `conclusive`."""
        length = lambda residuals: tree.largest(residuals / self.units.slopes)
        progress = length(self.residuals) < _PROGRESS * length(old.residuals)
        stuck = old.seeks_cost & conclusive & ~self.awaits_test & ~progress
        stiffness = self.stiffer_if(stuck).stiffness
        restores = stuck & (stiffness == old.stiffness) & ~self.feasible

        # With small weights, the test would lead away from another solver's point.
        stiffness = jnp.where(old.warm & self.awaits_test, tree.eps(stiffness) ** -0.25, stiffness)
        return self._replace(
            multipliers=jnp.where(restores, 0, self.multipliers),
            stiffness=stiffness,
            goal=jnp.where(restores, Goal.DISTANCE, jnp.where(self.feasible, Goal.COST, old.goal)),
            awaits_test=jnp.where(old.seeks_cost, self.awaits_test, ~self.feasible & ~progress),
            warm=jnp.zeros_like(old.warm),
        )


class _Merit(Pytree):
    problem: CompositeProblem
    memory: Memory

    def __call__(self, x: Tree) -> tuple[Array, None]:
        problem, memory = self.problem, self.memory
        lagrangian = problem.augmented(x, memory.multipliers, memory.weights)

        slopes = problem.split(memory.units.slopes)[0]
        slopes = jnp.where(memory.goal == Goal.DISTANCE, slopes, tree.largest(slopes))
        # The rounding error of one constraint must not hide the violation of another.
        violations, noise = problem.violations(x), problem.split(memory.noise)[0] / 2
        violations = (violations - jnp.clip(violations, -noise, noise)) / slopes

        # Not `where`: the solve must stay where the cost is finite.
        share = memory.seeks_cost.astype(lagrangian.dtype)
        squares = tree.dot(violations, (1 - share) * violations).astype(lagrangian.dtype)
        return share * lagrangian + squares / 2, None
