"""The extreme eigenvalues of a Riemannian Hessian."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.checks import check_count, check_range, is_traced
from riemax._core.pytree import Pytree
from riemax._core.tree import Tree
from riemax._jax.compilation import compiled, with_promotion
from riemax._linalg import lapack
from riemax._linalg.krylov.lanczos import SymmetricMap, budget
from riemax._linalg.krylov.spectrum import find_ends, ritz_vector
from riemax.manifolds._base import Manifold, as_point
from riemax.manifolds._rounded import undo_rounding
from riemax.solvers._coordinates import orthonormal_basis
from riemax.solvers._problem import Problem
from riemax.solvers._rounding import MARGIN
from riemax.solvers._tangent import Linear, TangentSpace
from riemax.solvers._user_function import cost_problem

_LARGEST_DENSE = 40  # Up to this dimension, forming the matrix takes no more products than Lanczos.


class Spectrum(Pytree):
    """The ends of a Hessian's spectrum.

    Attributes:
        lowest: The least eigenvalue. At a critical point, a value below `-residual` shows that it
            is no minimum.
        highest: The greatest eigenvalue.
        direction: A unit tangent vector with the curvature `lowest`: the way down from a saddle.
        residual: Each of the two values lies within this of an eigenvalue, apart from rounding.
        hess_evals: The number of Hessian products.
        success: Whether x is on the manifold and the residual met the tolerance.
    """

    lowest: Array
    highest: Array
    direction: Tree
    residual: Array
    hess_evals: Array
    success: Array


@with_promotion
def hessian_spectrum(
    cost: Callable[..., Array],
    manifold: Manifold,
    x: Tree,
    args: tuple[Any, ...] = (),
    *,
    rtol: float | None = None,
    max_hess_evals: int = 10_000,
    key: Array | None = None,
) -> Spectrum:
    """The least and greatest eigenvalues of the Riemannian Hessian. Works under `jit` and `vmap`.

    Up to dimension 40 it forms the matrix. Above that it runs Lanczos's method in bounded memory,
    and could miss an eigenvector that is nearly orthogonal to its random start.

    Args:
        cost: `cost(x, *args)`, a real scalar.
        manifold: Where x lives.
        x: The point.
        args: More arguments of the cost.
        rtol: The residual at which to stop, relative to the Hessian's norm. By default the square
            root of the machine epsilon. The error in a well separated eigenvalue is its square.
        max_hess_evals: The most Lanczos steps. If their vectors are too many to store, `direction`
            takes about as many products again.
        key: The source of the start; by default a fixed key.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> cost = lambda x: jnp.array([1.0, 2.0, 4.0]) @ x**2
        >>> spectrum = rx.hessian_spectrum(cost, rx.Sphere(3), jnp.array([0, 1.0, 0]))  # A saddle.
        >>> print(f"{spectrum.lowest:.2f} {spectrum.highest:.2f}")
        -2.00 4.00
    """
    x = undo_rounding(manifold, as_point(manifold, x))
    check_range("rtol", rtol, closed=True)
    check_count("max_hess_evals", max_hess_evals)
    if manifold.dim == 0:
        raise ValueError(f"{manifold!r} has dimension 0, so a Hessian on it has no eigenvalues")
    inside = manifold.contains(x)
    if not is_traced(inside) and not inside:
        name = type(manifold).__name__
        raise ValueError(f"x is not a point of this {name}; manifold.nearest(x) gives one")

    problem = cost_problem(cost, manifold, x, args, has_aux=False)
    key = jax.random.key(0) if key is None else key
    rtol = tree.eps(x) ** 0.5 if rtol is None else rtol
    return _spectrum(problem, x, key, inside, rtol, max_steps=max_hess_evals)


@functools.partial(compiled, static_argnames=("max_steps",))
def _spectrum(
    problem: Problem, x: Tree, key: Array, inside: Array, rtol: float, max_steps: int
) -> Spectrum:
    space, hessian = TangentSpace(problem.manifold, x), problem.hessian(x)
    if space.manifold.dim <= _LARGEST_DENSE:
        found = _by_eigenvectors(space, hessian)
    else:
        start = space.manifold.random_tangent(key, x)
        found = _by_lanczos(space, hessian, start, rtol, max_steps, skip=~inside)

    # Rounding in an ill-conditioned metric can mislead both methods, so check the lowest pair.
    defect = tree.axpy(-found.lowest, found.direction, hessian(found.direction))
    residual = jnp.maximum(found.residual, space.safe_norm(defect))
    norm = jnp.maximum(abs(found.lowest), abs(found.highest))
    checked = residual <= MARGIN * jnp.maximum(rtol, tree.eps(x) ** 0.5) * norm
    return found._replace(
        lowest=jnp.where(inside, found.lowest, jnp.nan),
        highest=jnp.where(inside, found.highest, jnp.nan),
        residual=residual,
        hess_evals=found.hess_evals + 1,
        success=found.success & checked & inside,
    )


def _by_eigenvectors(space: TangentSpace, hessian: Linear) -> Spectrum:
    basis = orthonormal_basis(space)
    matrix = basis.matrix(hessian, basis)
    values, vectors = lapack.eigh(matrix)
    return Spectrum(
        lowest=values[0],
        highest=values[-1],
        direction=basis.vector(vectors[:, 0]),
        residual=tree.largest(matrix - matrix.T),
        hess_evals=jnp.int32(len(values)),
        success=jnp.isfinite(values).all(),
    )


def _by_lanczos(
    space: TangentSpace, hessian: Linear, start: Tree, rtol: float, max_steps: int, skip: Array
) -> Spectrum:
    flat, unravel = tree.ravel_real(start)
    on_flat = lambda linear: lambda v: tree.ravel_real(linear(unravel(v)))[0]
    size = space.safe_norm(hessian(start)).astype(flat.dtype)
    size = jnp.where(size == 0, 1, size)
    a = SymmetricMap(
        product=lambda v: on_flat(hessian)(v) / size,
        inner=lambda u, v: space.inner(unravel(u), unravel(v)).astype(flat.dtype),
        project=on_flat(space.project),
    )

    krylov, _, ends, _ = find_ends(a, flat, budget(flat.size, max_steps), rtol, skip)
    vector = ritz_vector(a, krylov, ends.lowest, rtol, skip)
    direction = space.project(unravel(vector.direction))
    return Spectrum(
        lowest=size * ends.lowest,
        highest=size * ends.highest,
        direction=tree.scale(tree.divide(1, space.norm(direction)), direction),
        residual=size * ends.residual,
        hess_evals=1 + krylov.steps + vector.products,
        success=ends.residual <= rtol * jnp.maximum(abs(ends.lowest), abs(ends.highest)),
    )
