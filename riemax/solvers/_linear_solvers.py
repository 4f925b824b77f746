"""Linear equations on a tangent space, in the manifold's metric."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.tree import Tree
from riemax._jax.control import while_packed
from riemax._linalg import lapack
from riemax._linalg.krylov.conjugate_gradients import Conjugate, ConjugateGradients
from riemax._linalg.krylov.lanczos import Recurrence, SymmetricMap
from riemax.solvers._tangent import Linear, TangentSpace

# In real numbers per point.
SMALL_SIZE = 2048  # Up to here, factorising is the default.
LARGEST_DIRECT_SIZE = 10_000  # Here the matrix takes 800 MB.


def solve_directly(space: TangentSpace, apply: Linear, b: Tree) -> Tree:
    """Solve by LU in the ambient space. On normal vectors, the matrix is a multiple of I."""
    flat, unravel = tree.ravel_real(b)

    def columns(axis: Array) -> tuple[Array, Array]:
        tangent = space.project(unravel(axis))
        return tree.ravel_real(apply(tangent))[0], axis - tree.ravel_real(tangent)[0]

    matrix, normal = jax.vmap(columns, out_axes=1)(jnp.eye(flat.size, dtype=flat.dtype))
    solution = lapack.solve(matrix + abs(matrix).max() * normal, flat)
    return space.project(unravel(solution))


class Pair(NamedTuple):
    vector: Tree
    gradient: Tree  # What the preconditioner maps to the vector.


class PreconditionedSpace(NamedTuple):
    """A tangent space in the metric `<u, P^-1 v>`, for a preconditioner P. Its vectors are pairs.

    Conjugate gradients in this space are preconditioned ones in the other.
    """

    space: TangentSpace
    precondition: Linear

    def from_gradient(self, gradient: Tree) -> Pair:
        return Pair(self.precondition(gradient), gradient)

    def inner(self, u: Pair, v: Pair) -> Array:
        return self.space.inner(u.vector, v.gradient)

    def norm(self, v: Pair) -> Array:
        return tree.safe_sqrt(self.inner(v, v))

    def project(self, v: Pair) -> Pair:
        return Pair(*map(self.space.project, v))


class AmbientSpace:
    """All arrays of some shapes, with the plain inner product."""

    inner = staticmethod(tree.dot)
    norm = staticmethod(tree.norm)

    def project(self, v: Tree) -> Tree:
        return v


Space = TangentSpace | PreconditionedSpace | AmbientSpace


def solve_definite(space: Space, apply: Linear, b: Tree, target: Array, budget: Any) -> Tree:
    """Conjugate gradients down to the residual `target`; failing that, the closest iterate."""
    method = ConjugateGradients(apply, space.inner, project=space.project)

    def iterate(loop: tuple[Conjugate, Tree, Array]) -> tuple[Conjugate, Tree, Array]:
        new = method.step(loop[0], method.direction(loop[0]))
        closest, least = tree.where(new.square < loop[2], (new.solution, new.square), loop[1:])
        return new, closest, least

    def unfinished(loop: tuple[Conjugate, Tree, Array]) -> Array:
        last, _, least = loop
        singular = last.square * tree.eps(b) > least  # Nothing else makes it grow so much.
        return (last.square > target**2) & ~singular & (last.products < budget)

    first = method.start(b)
    return lax.while_loop(unfinished, iterate, (first, first.solution, first.square))[1]


class Fit(NamedTuple):
    """An iterate of `cgls`."""

    solution: Tree
    residual: Tree
    direction: Tree
    slope: Array  # Of the objective, against the direction.
    square: Array  # Of the objective's gradient.
    change: Array  # Of the objective.
    iterations: Array


def cgls(
    space: Space,
    apply: Linear,
    adjoint: Linear,
    b: Tree,
    inner: Callable[[Tree, Tree], Array],
    *,
    budget: Any,
    residual_target: Any = 0,
    gradient_target: Any = 0,
    gradient_reduction: Any = 0,
    damping: Any = 0,
) -> Fit:
    """Minimise `|apply(v) - b|^2 / 2 + damping |v|^2 / 2`, until any target is met.

    These are conjugate gradients on the normal equations. `inner` is the inner product of the space
    that b lies in. Each iteration takes one product with the map and one with its adjoint.
    """

    def iterate(old: Fit) -> Fit:
        # Along a unit vector, since the squared image of the direction itself could overflow.
        length = space.norm(old.direction)
        unit, slope = tree.scale(1 / length, old.direction), old.slope / length
        image = apply(unit)
        curvature = inner(image, image) + damping
        # The measured slope keeps this a descent method after rounding has spoilt conjugacy.
        alpha = tree.divide(slope, curvature).astype(slope.dtype)

        solution = tree.axpy(alpha, unit, old.solution)
        residual = tree.axpy(-alpha, image, old.residual)
        descent = tree.axpy(-damping, solution, adjoint(residual))
        square = space.inner(descent, descent)
        direction = space.project(tree.axpy(square / old.square, old.direction, descent))
        return Fit(
            solution=solution,
            residual=residual,
            direction=direction,
            slope=jnp.where(curvature > 0, space.inner(descent, direction), 0),
            square=square,
            change=old.change - alpha * slope / 2,
            iterations=old.iterations + 1,
        )

    descent = space.project(adjoint(b))
    square = space.inner(descent, descent)
    least_square = jnp.maximum(gradient_reduction, tree.eps(descent)) ** 2 * square
    least_square = jnp.maximum(least_square, gradient_target**2)

    def unfinished(fit: Fit) -> Array:
        large_residual = inner(fit.residual, fit.residual) > residual_target**2
        unmet = large_residual & (fit.square > least_square)
        return (unmet | (fit.iterations == 0)) & (fit.slope > 0) & (fit.iterations < budget)

    zero = tree.zeros_like(descent)
    first = Fit(zero, b, descent, square, square, jnp.zeros_like(square), jnp.int32(0))
    return lax.while_loop(unfinished, iterate, first)


class _Minres(NamedTuple):
    """Each pair holds the latest of its kind, and the one before."""

    solution: Tree
    lanczos: Recurrence
    directions: tuple[Tree, Tree]
    cosines: tuple[Array, Array]  # Of the rotations that make Lanczos' matrix triangular.
    sines: tuple[Array, Array]
    largest: Array  # Of that matrix's entries.
    residual: Array  # Its norm, up to a sign, as a share of that of b.
    iterations: Array


def minres(
    space: TangentSpace, apply: Linear, b: Tree, reduction: float, budget: Any
) -> tuple[Tree, Array]:
    """Least squares for a self-adjoint map, which may be indefinite or singular; and the products.

    Paige and Saunders, Solution of sparse indefinite systems of linear equations (1975).
    """
    a = SymmetricMap(apply, inner=space.inner, project=space.project)

    def iterate(old: _Minres) -> _Minres:
        (d, d_old), (c, c_old), (s, s_old) = old.directions, old.cosines, old.sines
        lanczos, alpha = old.lanczos.advance(a)
        v, beta, beta_old = lanczos.previous, lanczos.off, old.lanczos.off
        largest = jnp.maximum(old.largest, jnp.maximum(abs(alpha), beta))

        # The new column of the triangular factor, from the top.
        far = s_old * beta_old
        near = s * alpha + c_old * c * beta_old
        unrotated = c * alpha - c_old * s * beta_old
        diagonal = jnp.hypot(unrotated, beta)
        direction = tree.scale(1 / diagonal, tree.axpy(-far, d_old, tree.axpy(-near, d, v)))
        cosine, sine = unrotated / diagonal, beta / diagonal

        # If the map nearly annihilates the residual, a step would only run along its null space.
        gains = jnp.hypot(unrotated, c * beta) > tree.eps(b) ** 0.75 * largest
        solution = tree.axpy(cosine * old.residual, direction, old.solution)
        return _Minres(
            solution=tree.where(gains, solution, old.solution),
            lanczos=lanczos,
            directions=(direction, d),
            cosines=(cosine, c),
            sines=(sine, s),
            largest=largest,
            residual=jnp.where(gains, -sine * old.residual, 0),
            iterations=old.iterations + 1,
        )

    size = space.safe_norm(b)
    none, zero = tree.zeros_like(b), jnp.zeros_like(size)
    first = _Minres(
        solution=none,
        lanczos=Recurrence(none, tree.scale(tree.divide(1, size), b), zero + 1),
        directions=(none, none),
        cosines=(zero + 1, zero + 1),
        sines=(zero, zero),
        largest=zero,
        residual=jnp.sign(size),
        iterations=jnp.int32(0),
    )
    unfinished = lambda i: (abs(i.residual) > reduction) & (i.iterations < budget)
    last = while_packed(unfinished, iterate, first)
    return tree.scale(size, last.solution), last.iterations
