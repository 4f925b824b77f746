"""Coordinates on a tangent space, and scalings that make a linear map of it independent of the variables' units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.pytree import precise
from riemax._core.tree import Tree
from riemax.solvers._linear import Linear, TangentSpace, ravel_real
from riemax.solvers._rounding import PROBES

FEW_UNKNOWNS = 64  # In real numbers per point. Up to here the Hessian is formed and diagonalised.
_BALANCING_SWEEPS = 6  # Each halves the logarithm of the imbalance: from 1e32 to 3.


class Basis(NamedTuple):
    """A basis of a tangent space: the rows of a matrix, each a flattened tangent vector."""

    space: TangentSpace
    rows: Array

    @precise
    def vector(self, coordinates: Array) -> Tree:
        return self.unflatten(coordinates @ self.rows)

    def unflatten(self, row: Array) -> Tree:
        return ravel_real(self.space.x)[1](row)

    def products(self, v: Tree) -> Array:
        """The inner product of v with each basis vector."""
        return jax.vmap(lambda row: self.space.inner(self.unflatten(row), v))(self.rows).astype(self.rows.dtype)

    def matrix(self, apply: Linear, other: "Basis") -> Array:
        """The inner products `<self_i, apply(other_j)>`. A column at a time, so that it takes little memory."""
        return lax.map(lambda row: self.products(apply(self.unflatten(row))), other.rows).T

    def scaled(self, scales: Tree) -> "Basis":
        return Basis(self.space, jax.vmap(lambda row: ravel_real(rescale(scales, self.unflatten(row)))[0])(self.rows))

    @precise
    def transformed(self, columns: Array) -> "Basis":
        """The basis whose vectors have these coordinates."""
        return Basis(self.space, columns.T @ self.rows)


def coordinate_basis(space: TangentSpace) -> Basis:
    """The tangent parts of the coordinate axes, as many as the dimension. Each keeps the units of its own variable."""
    flat, unravel = ravel_real(space.x)
    axes = jnp.eye(flat.size, dtype=flat.dtype)
    if space.manifold.dim == flat.size:
        return Basis(space, axes)
    projector = jax.vmap(lambda axis: ravel_real(space.project(unravel(axis)))[0])(axes)

    def eliminate(rest: Array, _: None) -> tuple[Array, Array]:
        """A step of Gaussian elimination. Diagonal pivots do not depend on units."""
        pivot = jnp.argmax(abs(jnp.diagonal(rest)))
        return rest - jnp.outer(rest[:, pivot], tree.divide(rest[pivot], rest[pivot, pivot])), pivot

    _, pivots = lax.scan(eliminate, projector, length=max(space.manifold.dim, 1))
    return Basis(space, projector[pivots])


def balance_matrix(matrix: Array) -> Array:
    """The scales s for which `s_i matrix_ij s_j` has entries of at most 1, and a diagonal of 1 if it is definite."""
    inverse_root = lambda sizes: jnp.where(sizes > 0, lax.rsqrt(sizes), 1)
    scales = inverse_root(abs(jnp.diagonal(matrix)))
    return scales * inverse_root(jnp.max(abs(scales[:, None] * matrix * scales), axis=1))


def rescale(scales: Tree, v: Tree) -> Tree:
    return jax.tree.map(tree.scale, scales, v)


def reciprocal(scales: Tree) -> Tree:
    return jax.tree.map(lambda a: tree.divide(1, a), scales)


def probe_vector(space: TangentSpace, seed: Any) -> Tree:
    """A tangent vector without a pattern, of size 1 in each independent part of the manifold."""
    v = space.project(tree.scramble_like(space.x, seed))
    return rescale(reciprocal(space.sizes(v)), v)


def largest_sizes(space: TangentSpace, draw: Callable[[Array], Tree]) -> Tree:
    """The size of each independent part of the tangent vector `draw(seed)`: the largest over a few seeds."""
    update = lambda seed, largest: jax.tree.map(jnp.fmax, largest, space.sizes(draw(seed)))
    return lax.fori_loop(jnp.int32(0), jnp.int32(PROBES), update, tree.zeros_like(space.sizes(space.x)))


class _Balancing(NamedTuple):
    scales: Tree
    balanced: Array
    sweeps: Array


def balance_operator(space: TangentSpace, apply: Linear) -> tuple[Tree, Array]:
    """Scales S, one for each independent part, for which `S apply(S v)` is about as large as v; and the products taken.

    Ruiz's equilibration, with row norms estimated from products as in Bradley and Murray, *Matrix-free approximate
    equilibration* (2011).
    """

    def sweep(b: _Balancing) -> _Balancing:
        image = lambda seed: rescale(b.scales, apply(rescale(b.scales, probe_vector(space, seed + PROBES * b.sweeps))))
        sizes = jax.tree.map(lambda a: jnp.where((a > 0) & (a < jnp.inf), a, 1), largest_sizes(space, image))
        balanced = tree.largest(jax.tree.map(jnp.log2, sizes)) <= 2
        scales = jax.tree.map(lambda scale, size: scale * lax.rsqrt(size), b.scales, sizes)
        return _Balancing(scales, balanced, b.sweeps + 1)

    ones = jax.tree.map(jnp.ones_like, space.sizes(space.x))
    going = lambda b: ~b.balanced & (b.sweeps < _BALANCING_SWEEPS)
    last = lax.while_loop(going, sweep, _Balancing(ones, jnp.array(False), jnp.int32(0)))
    return last.scales, PROBES * last.sweeps
