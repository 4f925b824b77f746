"""The quadratic model for many unknowns, from three runs of conjugate gradients.

1. One from the gradient gives Newton's step.
2. One from a probe meets what symmetry hides. While every curvature is positive, a residual keeps
   at least its first part along an eigenvector of negative curvature. So a residual that has
   fallen below that part rules it out.
3. A direction that is flat to rounding still leans on the curved ones. One more run removes that.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.tree import Tree
from riemax._linalg.krylov.conjugate_gradients import Conjugate, ConjugateGradients
from riemax.solvers._coordinates import balance_operator
from riemax.solvers._rounding import ULPS
from riemax.solvers._tangent import Linear, TangentSpace
from riemax.solvers._termination.model import NewtonStep, QuadraticModel

_NEWTON, _PROBE, _LEANING = range(3)
_UNLUCKY = 1e-3  # The chance that a probe has too little of an eigenvector for it to be found.
_MOST_SWEEPS = 100  # Of the dimension. Rounding delays conjugate gradients far beyond one.


class _Run(NamedTuple):
    """Conjugate gradients that stop short of a direction whose curvature is not positive."""

    last: Conjugate
    image: Tree  # Of the last direction.
    curvature: Array  # Along that, less its rounding error.
    largest: Array  # Of the curvatures of unit directions so far.

    @classmethod
    def start(cls, method: ConjugateGradients, b: Tree) -> "_Run":
        first = method.start(b)
        return cls(first, first.direction, first.length + 1, first.length)

    @property
    def is_flat(self) -> Array:
        return ~(self.curvature > 0)

    def step(self, method: ConjugateGradients) -> "_Run":
        old, along = self.last, method.direction(self.last)
        curvature = jnp.where(jnp.isfinite(along.curvature), along.curvature, 0)
        largest = jnp.maximum(self.largest, abs(curvature) / along.length)
        curvature -= ULPS * tree.eps(along.image) * largest * along.length
        new = method.step(old, along)
        progress = lambda iterate: {"solution": iterate.solution, "square": iterate.square}
        new = new._replace(**tree.where(curvature > 0, progress(new), progress(old)))
        return _Run(new, along.image, curvature, largest)


class _Flat(NamedTuple):
    """The least curved direction at which a run has stopped, or 0."""

    direction: Tree
    image: Tree
    curvature: Array

    @classmethod
    def of(cls, run: _Run) -> "_Flat":
        """At the length where the largest curvature would be 1."""
        unit = lax.rsqrt(run.last.length) * lax.rsqrt(jnp.where(run.largest > 0, run.largest, 1))
        return cls(
            tree.scale(unit, run.last.direction),
            tree.scale(unit, run.image),
            unit * run.curvature * unit,
        )


def model_by_conjugate_gradients(
    space: TangentSpace,
    grad: Tree,
    hessian: Linear,
    noise: Array,
    patience: Array,
    precondition: Linear | None,
    pseudo_inverse: Linear | None,
) -> QuadraticModel:
    """It finds the decrement to `noise`.

    Args:
        patience: The products after which a step will do that promises far more than the noise.
        precondition: A definite preconditioner.
        pseudo_inverse: About that of the Hessian.
    """
    probe, products, eps = space.probe(0), jnp.int32(0), tree.eps(grad)
    definite, size = precondition, space.safe_norm(grad)
    if definite is None:
        scales, products = balance_operator(space, hessian)
        definite = lambda v: tree.rescale(scales, tree.rescale(scales, v))
        probe = tree.rescale(tree.reciprocal(scales), probe)
        size = space.safe_norm(tree.rescale(scales, grad))
    downhill = tree.scale(tree.divide(-1, size), grad)
    twice_decrement = lambda run: size * space.inner(downhill, run.last.solution) * size
    # A residual r leaves a decrement of at most r^2 over the least curvature that is visible.
    per_curvature = jnp.maximum(eps * tree.divide(tree.divide(noise, size), size), eps**2)
    of_probe = _UNLUCKY**2 / max(space.manifold.dim, 1)

    def run(before: tuple[Array, _Flat], kind: Array) -> tuple[tuple[Array, _Flat], Tree]:
        gains_much, flat = before
        b = tree.where(kind == _NEWTON, downhill, tree.where(kind == _PROBE, probe, flat.image))
        reduced = jnp.where(kind == _PROBE, of_probe, eps**0.5) * space.inner(b, definite(b))

        def inverse(v: Tree) -> Tree:
            """A pseudo-inverse alone would be blind to its null space."""
            if pseudo_inverse is None:
                return definite(v)
            return tree.axpy(kind == _PROBE, definite(v), pseudo_inverse(v))

        def is_settled(i: _Run) -> Array:
            target = jnp.where(kind == _NEWTON, per_curvature * i.largest, reduced)
            return i.is_flat | ~(i.last.square > target)

        def is_useful(i: _Run) -> Array:
            return (kind == _NEWTON) & (twice_decrement(i) > noise / eps**0.25)

        def unfinished(i: _Run) -> Array:
            suffices = i.last.products >= patience
            if pseudo_inverse is not None:  # Then the square is about the error of the decrement.
                suffices |= i.last.square * size * size <= eps**0.25 * twice_decrement(i)
            has_budget = i.last.products < space.budget(_MOST_SWEEPS)
            return has_budget & ~gains_much & ~is_settled(i) & ~(is_useful(i) & suffices)

        method = ConjugateGradients(hessian, space.inner, inverse, space.project)
        last = lax.while_loop(unfinished, lambda i: i.step(method), _Run.start(method, b))
        met = _Flat.of(last)
        is_lower = (kind != _LEANING) & (met.curvature <= flat.curvature)
        after = gains_much | (is_useful(last) & ~last.is_flat), tree.where(is_lower, met, flat)
        return after, (last, is_settled(last))

    none, zero = tree.zeros_like(grad), jnp.zeros_like(size)
    first = jnp.array(False), _Flat(none, none, zero)
    (_, flat), (runs, settled) = lax.scan(run, first, jnp.arange(3))
    newton, _, leaning = tree.unstack(runs)
    flat_decrement = (size * newton.last.square) ** 2 / abs(newton.curvature) / 2
    return QuadraticModel(
        newton=NewtonStep(tree.scale(size, newton.last.solution), twice_decrement(newton) / 2),
        guess=NewtonStep.none(space),
        flat_decrement=jnp.where(newton.is_flat, flat_decrement, 0),
        least_curved=tree.sub(flat.direction, leaning.last.solution),
        curvature=flat.curvature,
        is_settled=settled[_NEWTON] & settled[_PROBE],
        products=products + runs.last.products.sum(dtype="int32"),
    )
