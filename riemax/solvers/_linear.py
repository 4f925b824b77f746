"""Linear equations on a tangent space, in the manifold's metric."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from riemax._core import tree
from riemax._core.tree import Tree
from riemax.manifolds._base import Manifold

Linear = Callable[[Tree], Tree]

# In real numbers per point. Up to the first, factorising is the default; at the second the matrix takes 800 MB.
SMALL_SIZE, LARGEST_DIRECT_SIZE = 2048, 10_000
_MOST_ITERATIONS = 100_000
THOROUGH_SWEEPS = 10  # Through the dimension, for a Krylov method whose answer no later step improves.


class TangentSpace(NamedTuple):
    """The tangent space at x."""

    manifold: Manifold
    x: Tree

    def inner(self, u: Tree, v: Tree) -> Array:
        return self.manifold.inner(self.x, u, v)

    def norm(self, v: Tree) -> Array:
        return self.manifold.norm(self.x, v)

    def safe_norm(self, v: Tree) -> Array:
        """The norm, also where its square would overflow or underflow."""
        plain = self.norm(v)
        limits = jnp.finfo(plain.dtype)
        shift = jnp.asarray(2.0 ** (3 * limits.maxexp // 4), plain.dtype)
        factor = jnp.where(plain < limits.tiny**0.5 / limits.eps, shift, jnp.where(plain < jnp.inf, 1, 1 / shift))
        return self.norm(tree.scale(factor, v)) / factor

    def sizes(self, v: Tree) -> Tree:
        return self.manifold._sizes(self.x, v)

    def project(self, v: Tree) -> Tree:
        return self.manifold.project(self.x, v)

    def covector(self, functional: Callable[[Tree], Array]) -> Tree:
        """A linear functional on tangent vectors, as a cotangent in JAX's convention."""
        return jax.grad(lambda u: functional(self.project(u)))(tree.zeros_like(self.x))

    def vector(self, cotangent: Tree) -> Tree:
        """The tangent vector that represents a cotangent in the metric."""
        return self.manifold.egrad_to_rgrad(self.x, tree.conj(cotangent))

    def adjoint(self, apply: Linear) -> Linear:
        """The adjoint, in the metric, of a linear map of this space."""
        return lambda w: self.vector(self.covector(lambda u: self.inner(apply(u), w)))

    def budget(self, sweeps: int = 2) -> int:
        """A bound on Krylov iterations. Without rounding, one sweep through the dimension would do."""
        return min(sweeps * (self.manifold.dim + 10), _MOST_ITERATIONS)


def real_size(x: Tree) -> int:
    return sum(leaf.size * (2 if jnp.iscomplexobj(leaf) else 1) for leaf in jax.tree.leaves(x))


def ravel_real(v: Tree) -> tuple[Array, Callable[[Array], Tree]]:
    """v as one real vector, and the way back."""
    flat, unravel = ravel_pytree(jax.tree.map(lambda a: (a.real, a.imag) if jnp.iscomplexobj(a) else a, v))
    join = lambda a, parts: lax.complex(*parts) if jnp.iscomplexobj(a) else parts
    return flat, lambda flat: jax.tree.map(join, v, unravel(flat))


def solve_directly(space: TangentSpace, apply: Linear, b: Tree) -> Tree:
    """Solve by LU, on the ambient space: the matrix acts on the normal space as a multiple of the identity."""
    flat, unravel = ravel_real(b)

    def columns(unit: Array) -> tuple[Array, Array]:
        tangent = space.project(unravel(unit))
        return ravel_real(apply(tangent))[0], unit - ravel_real(tangent)[0]

    matrix, normal = jax.vmap(columns, out_axes=1)(jnp.eye(flat.size, dtype=flat.dtype))
    return space.project(unravel(jnp.linalg.solve(matrix + abs(matrix).max() * normal, flat)))


class _ConjugateGradients(NamedTuple):
    solution: Tree
    residual: Tree
    direction: Tree
    square: Array  # Of the residual.
    best: Tree
    best_square: Array
    iterations: Array


def solve_self_adjoint(space: TangentSpace, apply: Linear, b: Tree, target: Array, budget: int) -> Tree:
    """Conjugate gradients until the residual is `target`; failing that, the iterate with the least residual."""

    def iterate(s: _ConjugateGradients) -> _ConjugateGradients:
        image = apply(s.direction)
        alpha = s.square / space.inner(s.direction, image)
        solution = tree.axpy(alpha, s.direction, s.solution)
        residual = space.project(tree.axpy(-alpha, image, s.residual))
        square = space.inner(residual, residual)
        direction = tree.axpy(square / s.square, s.direction, residual)
        best, least = tree.where(square < s.best_square, (solution, square), (s.best, s.best_square))
        return _ConjugateGradients(solution, residual, direction, square, best, least, s.iterations + 1)

    # A residual that has grown this much shows a singular map.
    diverged = lambda s: s.square * tree.eps(b) > s.best_square
    going = lambda s: (s.square > target**2) & ~diverged(s) & (s.iterations < budget)
    zero, square = tree.zeros_like(b), space.inner(b, b)
    return lax.while_loop(going, iterate, _ConjugateGradients(zero, b, b, square, zero, square, jnp.int32(0))).best


class Fit(NamedTuple):
    """An iterate of `fit`."""

    solution: Tree
    residual: Tree
    direction: Tree
    slope: Array  # Of the objective, against the direction.
    square: Array  # Of the objective's gradient.
    change: Array  # Of the objective.
    iterations: Array


def fit(
    space: TangentSpace,
    apply: Linear,
    adjoint: Linear,
    b: Tree,
    inner: Callable[[Tree, Tree], Array],
    *,
    budget: int,
    residual_target: Any = 0,
    gradient_reduction: Any = 0,
    damping: Any = 0,
) -> Fit:
    """Minimise `|apply(v) - b|^2 / 2 + damping |v|^2 / 2` by CGLS, until either target is met.

    `inner` is the inner product of the space that b lies in. Each iteration takes one product with the map and one
    with its adjoint.
    """

    def iterate(s: Fit) -> Fit:
        # Along a unit vector: the square of the direction's own image is a sixth power of the problem's scale.
        length = space.norm(s.direction)
        unit, slope = tree.scale(1 / length, s.direction), s.slope / length
        image = apply(unit)
        curvature = inner(image, image) + damping
        # The measured slope keeps this a descent method after rounding has spoilt conjugacy.
        alpha = tree.divide(slope, curvature).astype(slope.dtype)
        solution, residual = tree.axpy(alpha, unit, s.solution), tree.axpy(-alpha, image, s.residual)
        descent = tree.axpy(-damping, solution, adjoint(residual))
        change = s.change - alpha * slope / 2
        square = space.inner(descent, descent)
        direction = space.project(tree.axpy(square / s.square, s.direction, descent))
        slope = jnp.where(curvature > 0, space.inner(descent, direction), 0)
        return Fit(solution, residual, direction, slope, square, change, s.iterations + 1)

    def going(s: Fit) -> Array:
        unmet = (inner(s.residual, s.residual) > residual_target**2) & (s.square > least_square)
        return (unmet | (s.iterations == 0)) & (s.slope > 0) & (s.iterations < budget)

    descent = space.project(adjoint(b))
    square = space.inner(descent, descent)
    least_square = jnp.maximum(gradient_reduction, tree.eps(descent)) ** 2 * square
    first = Fit(tree.zeros_like(descent), b, descent, square, square, jnp.zeros_like(square), jnp.int32(0))
    return lax.while_loop(going, iterate, first)
