"""A smooth cost f with constraints, a penalty, or both.

All three add a convex function H of some smooth *terms* t(x). For an equality H allows only 0, and
for an inequality nothing above 0. The terms of a penalty are the entries of x. A solution has
multipliers y with

    grad f + t' y = 0,    t = prox(t + y / w),

for any weights w > 0. These are the KKT conditions. They say that the augmented Lagrangian

    L(x, y) = f + H(p) + r (y + w r / 2),    p = prox(t + y / w),    r = t - p,

is stationary in x and in y. Rockafellar, Augmented Lagrange multiplier functions and duality in
nonconvex programming (1974).
"""

import contextlib
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.tree import Tree
from riemax._jax.closure.tracing import Closure
from riemax._jax.compilation import with_promotion
from riemax._jax.derivatives import is_zero, partial_jvp
from riemax.manifolds._base import Manifold
from riemax.penalties._base import Penalty, as_penalty
from riemax.solvers._problem import Problem
from riemax.solvers._state import Iterate, Rounding
from riemax.solvers._user_function import Additions, cost_problem, trace_checked


class Multipliers(NamedTuple):
    """Each is shaped like what its function returns, or is `None` without that function."""

    equalities: Any
    inequalities: Any


class CompositeProblem(Problem):
    """Terms, multipliers and weights are real vectors: equalities, inequalities, then penalty."""

    equalities: Any  # A closure, or `None`.
    inequalities: Any
    penalty: Penalty | None

    def cost(self, x: Tree) -> Array:
        return self._with_penalty(super().cost(x), x)

    def evaluate(self, x: Tree) -> Iterate:
        """With the gradient of the smooth part."""
        here = super().evaluate(x)
        return here._replace(value=self._with_penalty(here.value, x))

    def evaluate_with(self, x: Tree, multipliers: Array) -> Iterate:
        """With the gradient of the Lagrangian, and a finite value just outside a penalty's set."""

        def lagrangian(x: Tree) -> tuple[Array, Any]:
            value, aux = self._function(x)
            return value + tree.dot(multipliers, self.terms(x)), (value, aux)

        here = Problem(lagrangian, self.manifold).evaluate(x)
        value, aux = here.aux
        return here._replace(value=self._with_penalty(value, self._in_domain(x)), aux=aux)

    def _in_domain(self, x: Tree) -> Tree:
        """x, or where the penalty is infinite, the nearest arrays at which it is not."""
        penalty = self.penalty
        if penalty is None or penalty._is_finite_everywhere:
            return x
        nearest = tree.cast_like(penalty.prox(x, tree.eps(x) * jnp.ones_like(tree.norm(x))), x)
        return tree.where(penalty.value(x) == jnp.inf, nearest, x)

    def _with_penalty(self, value: Array, x: Tree) -> Array:
        return value if self.penalty is None else value + self.penalty.value(x).astype(value.dtype)

    # The terms.

    @property
    def is_constrained(self) -> bool:
        return self.equalities is not None or self.inequalities is not None

    @property
    def _shapes(self) -> Multipliers:
        functions = self.equalities, self.inequalities
        return Multipliers(*(None if f is None else f.out_shape for f in functions))

    @property
    def constraint_count(self) -> int:
        return tree.real_size(self._shapes)

    @property
    def is_inequality(self) -> Array:
        return jnp.arange(self.constraint_count) >= tree.real_size(self._shapes.equalities)

    def constraints(self, x: Tree) -> Array:
        values = stacked_values((self.equalities, self.inequalities), x)
        return jnp.where(self.is_inequality & (values == -jnp.inf), -1, values)  # No bound at all.

    def terms(self, x: Tree) -> Array:
        constraints = self.constraints(x)
        if self.penalty is None:
            return constraints
        return jnp.concatenate([constraints, tree.ravel_real(x)[0]])

    def violations(self, x: Tree) -> Array:
        """The part of each constraint's value that breaks it."""
        return self._unless_slack(self.constraints(x), 0)

    def _unless_slack(self, constraints: Array, limits: Any) -> Array:
        """The constraints, with each inequality raised to its limit."""
        return jnp.where(self.is_inequality & (constraints <= limits), limits, constraints)

    def split(self, per_term: Array) -> list[Array]:
        """What belongs to the constraints, and what to the penalty."""
        return [per_term[: self.constraint_count], per_term[self.constraint_count :]]

    def shaped(self, multipliers: Array) -> Multipliers:
        """Those of the constraints, as the user's functions arrange them."""
        like = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), self._shapes)
        flat, unravel = tree.ravel_real(like)
        return unravel(self.split(multipliers)[0].astype(flat.dtype))

    # The augmented Lagrangian. All terms of the penalty have the same weight.

    def proximal_point(self, x: Tree, multipliers: Array, weights: Array) -> Tree:
        """The penalty's part of p, shaped like x."""
        if self.penalty is None:
            return x
        shift = tree.ravel_real(x)[1](self.split(multipliers)[1])
        return _proximal_point(self.penalty, x, shift, weights[-1])

    def residuals(self, x: Tree, multipliers: Array, weights: Array) -> Array:
        """r. It vanishes where x is feasible and only what binds there has a multiplier."""
        limits = self.split(-multipliers / weights)[0]
        of_constraints = self._unless_slack(self.constraints(x), limits)
        if self.penalty is None:
            return of_constraints
        of_penalty = tree.sub(x, self.proximal_point(x, multipliers, weights))
        return jnp.concatenate([of_constraints, tree.ravel_real(of_penalty)[0]])

    def next_multipliers(self, x: Tree, multipliers: Array, weights: Array) -> Array:
        """`y + w r`, which is exactly 0 for a slack inequality."""
        of_constraints, of_penalty = self.split(multipliers + weights * self.terms(x))
        if self.penalty is not None:
            of_penalty = self.split(
                multipliers + weights * self.residuals(x, multipliers, weights)
            )[1]
        return jnp.concatenate([self._unless_slack(of_constraints, 0), of_penalty])

    def augmented(self, x: Tree, multipliers: Array, weights: Array) -> Array:
        """L(x, y)."""
        (y, of_penalty), w = self.split(multipliers), self.split(weights)[0]
        r = self._unless_slack(self.constraints(x), -y / w)
        value = super().cost(x)
        added = tree.dot(r, y + w * r / 2)
        if self.penalty is not None:
            added += _envelope(self.penalty, x, tree.ravel_real(x)[1](of_penalty), weights[-1])
        return value + added.astype(value.dtype)

    # The start.

    def _start(self, x: Tree) -> tuple[Iterate, Rounding]:
        if (inside := self._in_domain(x)) is not x:
            with contextlib.suppress(NotImplementedError):
                inside = self.manifold.nearest(inside)
            enters = ~jnp.isfinite(self.cost(x)) & self.manifold.contains(inside)
            x = tree.where(enters & self.manifold.contains(x), inside, x)
        here, rounding = super()._start(x)
        finite = tree.all_finite(self.constraints(x))
        return here._replace(grad_norm=jnp.where(finite, here.grad_norm, jnp.nan)), rounding

    def _admits(self, here: Iterate, rounding: Rounding) -> Array:
        valid = True if self.penalty is None else self.penalty._is_valid()
        return super()._admits(here, rounding) & valid

    def _depends_on_representative(self, here: Iterate, rounding: Rounding) -> Array:
        of_cost = super()._depends_on_representative(here, rounding)
        if not self.is_constrained or self.manifold._another_representative(here.x) is None:
            return of_cost
        mix = tree.scramble((self.constraint_count,), here.grad_norm.dtype)
        mixed = Problem(lambda x: (tree.dot(mix, self.constraints(x)), None), self.manifold)
        return of_cost | mixed._depends_on_representative(*mixed._start(here.x))


def stacked_values(functions: tuple[Any, Any], x: Tree) -> Array:
    """What the functions that are not `None` return, as one real vector in the precision of x."""
    values = [function(x) for function in functions if function is not None]
    return tree.ravel_real(values)[0].astype(tree.ravel_real(x)[0].dtype)


def _proximal_point(penalty: Penalty, x: Tree, y: Tree, weight: Array) -> Tree:
    return tree.cast_like(penalty.prox(tree.axpy(1 / weight, y, x), 1 / weight), x)


@jax.custom_jvp
def _envelope(penalty: Penalty, x: Tree, y: Tree, weight: Array) -> Array:
    """The penalty's part of L: a smooth function below it, which touches it where r = 0."""
    p = _proximal_point(penalty, x, y, weight)
    r = tree.sub(x, p)
    return (penalty.value(p) + tree.dot(r, tree.axpy(weight / 2, r, y))).astype(weight.dtype)


@functools.partial(_envelope.defjvp, symbolic_zeros=True)
@with_promotion
def _envelope_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """p is a minimiser, so its own change does not count. The weight is a constant."""
    _, x, y, weight = primals
    p = _proximal_point(*primals)
    r = tree.sub(x, p)
    slopes = jax.tree.leaves((tree.axpy(weight, r, y), r))
    change = partial_jvp(lambda penalty: penalty.value(p), primals[:1], tangents[:1])
    for slope, velocity in zip(slopes, jax.tree.leaves(tangents[1:3])):
        if not is_zero(velocity):
            change += tree.dot(slope, velocity)
    return _envelope(*primals), change.astype(weight.dtype)


def composite_problem(
    additions: Additions, cost: Any, manifold: Manifold, x: Tree, args: Any, has_aux: bool
) -> CompositeProblem:
    return CompositeProblem(
        cost_problem(cost, manifold, x, args, has_aux)._function,
        manifold,
        _constraint("equalities", additions.equalities, x, args, jnp.inexact),
        _constraint("inequalities", additions.inequalities, x, args, jnp.floating),
        as_penalty(additions.penalty, x),
    )


def _constraint(name: str, fn: Any, x: Tree, args: Any, kind: Any) -> Closure | None:
    if fn is None:
        return None
    try:
        closure = trace_checked(name, fn, x, args, has_aux=False).closure
    except TypeError as error:
        error.add_note(f"riemax: `{name}` is called like the cost, as {name}(x, *args).")
        raise
    leaves = jax.tree.leaves(closure.out_shape)
    if not leaves or not all(jnp.issubdtype(leaf.dtype, kind) for leaf in leaves):
        kinds, sign = ("real floating", "<=") if kind is jnp.floating else ("floating", "=")
        raise TypeError(
            f"{name} must return {kinds} arrays, which are to be {sign} 0, got {closure.out_shape}"
        )
    return closure
