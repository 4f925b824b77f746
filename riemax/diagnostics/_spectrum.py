"""The extreme eigenvalues of a Riemannian Hessian, by the thick-restart Lanczos method of Wu and Simon (2000)."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemax._core import tree
from riemax._core.checks import check_count, check_range, is_traced
from riemax._core.pytree import Pytree, compiled
from riemax._core.tree import Tree
from riemax.manifolds._base import Manifold, as_point
from riemax.solvers._problem import Problem, minimization

# The vectors held, and how many at each end of the spectrum outlive a restart.
_BASIS, _KEPT = 40, 8
# What orthogonalisation leaves of a product is rounding if it is under this many ulps of it.
_BREAKDOWN_ULPS = 100


class Spectrum(Pytree):
    """The ends of a Hessian's spectrum.

    Attributes:
        lowest: The least eigenvalue. At a critical point, a value below `-residual` shows that it is no minimum.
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


class _Krylov(NamedTuple):
    basis: Tree  # Orthonormal tangent vectors along a leading axis, then zeros.
    matrix: Array  # The Hessian in that basis.
    following: Tree
    coupling: Array  # The part of the last product along `following`.


class _Cycle(NamedTuple):
    space: _Krylov
    filled: Array
    found: Spectrum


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
    """The least and greatest eigenvalues of the Riemannian Hessian, from products alone. Works under `jit` and `vmap`.

    It holds 40 tangent vectors. Like any Krylov method it could miss an eigenvector that is nearly orthogonal to its
    random start; up to dimension 40 it spans the whole tangent space and cannot.

    Args:
        cost: `cost(x, *args)`, a real scalar.
        manifold: Where x lives.
        x: The point.
        args: More arguments of the cost.
        rtol: The residual at which to stop, relative to the Hessian's norm. By default the square root of the machine
            epsilon; the error in a well separated eigenvalue is about its square.
        max_hess_evals: No new cycle of at most 40 products starts after this many.
        key: The source of the start; by default a fixed key.
    """
    x = as_point(manifold, x)
    check_range("rtol", rtol, closed=True)
    check_count("max_hess_evals", max_hess_evals)
    if manifold.dim == 0:
        raise ValueError(f"{manifold!r} has dimension 0, so a Hessian on it has no eigenvalues")
    inside = manifold.contains(x)
    if not is_traced(inside) and not inside:
        raise ValueError(f"x is not a point of this {type(manifold).__name__}; manifold.nearest(x) gives one")
    start = manifold.random_tangent(jax.random.key(0) if key is None else key, x)
    rtol = tree.eps(x) ** 0.5 if rtol is None else rtol
    return _spectrum(minimization(cost, manifold, x, args, False), x, start, inside, rtol, max_hess_evals)


def _combine(weights: Array, basis: Tree) -> Tree:
    return jax.tree.map(lambda vectors: jnp.tensordot(weights.astype(vectors.dtype), vectors, 1), basis)


def _extend(manifold: Manifold, x: Tree, hessian: Callable[[Tree], Tree], j: Array, space: _Krylov) -> _Krylov:
    basis = jax.tree.map(lambda vectors, v: vectors.at[j].set(v), space.basis, space.following)

    def orthogonalize(v: Tree, _: None) -> tuple[Tree, Array]:
        parts = jax.vmap(manifold.inner, (None, 0, None))(x, basis, v)
        return manifold.project(x, tree.sub(v, _combine(parts, basis))), parts

    rest, parts = lax.scan(orthogonalize, hessian(space.following), length=2)
    column, coupling = parts.sum(axis=0), manifold.norm(x, rest)
    # Once the basis spans an invariant subspace, go on from an arbitrary vector.
    exhausted = coupling <= _BREAKDOWN_ULPS * tree.eps(x) * tree.norm(column)
    leaves, structure = jax.tree.flatten(x)
    fresh = [_arbitrary(leaf, j * len(leaves) + i) for i, leaf in enumerate(leaves)]
    rest = tree.where(exhausted, manifold.project(x, jax.tree.unflatten(structure, fresh)), rest)
    rest, _ = lax.fori_loop(0, 2 * exhausted, lambda _, state: orthogonalize(state[0], None), (rest, column))
    following = tree.scale(tree.divide(1, manifold.norm(x, rest)), rest)
    return _Krylov(basis, space.matrix.at[j].set(column), following, coupling)


def _arbitrary(like: Array, seed: Array) -> Array:
    real, imaginary = tree.scramble((2, *like.shape), like.real.dtype, seed)
    return lax.complex(real, imaginary) if jnp.iscomplexobj(like) else real


@compiled
def _spectrum(problem: Problem, x: Tree, start: Tree, inside: Array, rtol: float, max_hess_evals: int) -> Spectrum:
    manifold = problem.manifold
    size = min(_BASIS, manifold.dim)
    extend = functools.partial(_extend, manifold, x, problem.hessian(x))
    ends = np.r_[:_KEPT, size - _KEPT : size] if size == _BASIS else np.arange(size)

    def cycle(state: _Cycle) -> _Cycle:
        space = lax.fori_loop(state.filled, jnp.int32(size), extend, state.space)
        values, vectors = jnp.linalg.eigh(space.matrix, UPLO="L", symmetrize_input=False)
        residual = space.coupling * jnp.maximum(abs(vectors[-1, 0]), abs(vectors[-1, -1]))
        met = (residual <= rtol * jnp.max(abs(values))) | (size == manifold.dim)
        kept = _combine(jnp.pad(vectors.T[ends], ((0, size - len(ends)), (0, 0))), space.basis)
        direction = jax.tree.map(lambda stack: stack[0], kept)
        products = state.found.hess_evals + size - state.filled
        found = Spectrum(values[0], values[-1], direction, residual, products, met & inside & jnp.isfinite(residual))
        matrix = jnp.diag(jnp.pad(values[ends], (0, size - len(ends))))
        return _Cycle(space._replace(basis=kept, matrix=matrix), jnp.int32(len(ends)), found)

    def unfinished(state: _Cycle) -> Array:
        found = state.found
        return inside & ~found.success & jnp.isfinite(state.space.coupling) & (found.hess_evals < max_hess_evals)

    zero = jnp.zeros_like(manifold.norm(x, start))
    basis = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape), leaf.dtype), x)
    space = _Krylov(basis, jnp.zeros((size, size), zero.dtype), start, zero)
    nothing = Spectrum(zero + jnp.nan, zero + jnp.nan, start, zero + jnp.nan, jnp.int32(0), jnp.array(False))
    return lax.while_loop(unfinished, cycle, _Cycle(space, jnp.int32(0), nothing)).found
