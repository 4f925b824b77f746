"""Conjugate gradients. Nocedal and Wright, Numerical Optimization, algorithm 5.3.

`ConjugateGradients` is the recurrence. Its users differ in how far they step and when they stop.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.tree import Tree

Linear = Callable[[Tree], Tree]


class Conjugate(NamedTuple):
    """An iterate of conjugate gradients."""

    solution: Tree
    residual: Tree
    preconditioned: Tree  # The residual, or `None` without a preconditioner.
    square: Array  # Of the residual, in the preconditioner's norm.
    beta: Array  # That square over the one before.
    direction: Tree  # Of the last step.
    length: Array  # The square of that, in the norm of the preconditioner's inverse.
    products: Array


class Direction(NamedTuple):
    vector: Tree
    length: Array  # As in `Conjugate`.
    image: Tree
    curvature: Array


class ConjugateGradients(NamedTuple):
    """For `apply(v) = b`. `project` undoes the rounding that leads out of a subspace."""

    apply: Linear
    inner: Callable[[Tree, Tree], Array] = tree.dot
    precondition: Linear | None = None
    project: Linear = lambda v: v

    def start(self, b: Tree) -> Conjugate:
        z, square = self._measure(b)
        none, zero = tree.zeros_like(b), jnp.zeros_like(square)
        return Conjugate(none, b, z, square, zero, none, zero, jnp.int32(0))

    def direction(self, old: Conjugate) -> Direction:
        """It changes before anything else reads it, so XLA can update it in place."""
        z = old.residual if self.precondition is None else old.preconditioned
        vector = tree.axpy(old.beta, old.direction, z)
        image = self.apply(vector)
        length = old.square + old.beta**2 * old.length
        return Direction(vector, length, image, self.inner(vector, image))

    def step(self, old: Conjugate, along: Direction, alpha: Array | None = None) -> Conjugate:
        """By default to the minimum along the direction."""
        alpha = old.square / along.curvature if alpha is None else alpha
        solution = tree.axpy(alpha, along.vector, old.solution)
        residual = self.project(tree.axpy(-alpha, along.image, old.residual))
        z, square = self._measure(residual)
        beta, products = square / old.square, old.products + 1
        return Conjugate(solution, residual, z, square, beta, along.vector, along.length, products)

    def plain_square(self, iterate: Conjugate) -> Array:
        """Of the residual, without the preconditioner."""
        if self.precondition is None:
            return iterate.square
        return self.inner(iterate.residual, iterate.residual)

    def _measure(self, residual: Tree) -> tuple[Tree, Array]:
        z = None if self.precondition is None else self.precondition(residual)
        return z, self.inner(residual, residual if z is None else z)


class Solve(NamedTuple):
    x: Array
    converged: Array
    products: Array


def conjugate_gradients(
    product: Linear,
    rhs: Array,
    rtol: Any,
    max_products: Any,
    radius: Any = None,
    precondition: Linear | None = None,
) -> Solve:
    """Solve `A x = rhs`, or give up on an indefinite matrix.

    The first iterate beyond `radius` ends the solve: without a preconditioner, they only grow.
    """
    size, method = jnp.max(abs(rhs)), ConjugateGradients(product, precondition=precondition)
    rhs = rhs / jnp.where(size > 0, size, 1)
    target = rtol**2 * tree.dot(rhs, rhs)
    solved = lambda iterate: method.plain_square(iterate) <= target

    def iterate(loop: tuple[Conjugate, Array]) -> tuple[Conjugate, Array]:
        along = method.direction(loop[0])
        alpha = loop[0].square / along.curvature
        new = method.step(loop[0], along, alpha)
        inside = radius is None or size * tree.norm(new.solution) < radius
        return new, (alpha > 0) & (alpha < jnp.inf) & inside

    unfinished = lambda loop: loop[1] & ~solved(loop[0]) & (loop[0].products < max_products)
    last, sound = lax.while_loop(unfinished, iterate, (method.start(rhs), jnp.isfinite(size)))
    return Solve(size * last.solution, sound & solved(last), last.products)
