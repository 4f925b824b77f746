"""Coordinates on a tangent space, and scalings that free a linear map from the variables' units."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.tree import Tree
from riemax._jax.compilation import precise
from riemax.solvers._tangent import PROBES, Linear, TangentSpace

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
        return tree.ravel_real(self.space.x)[1](row)

    def map(self, function: Linear) -> Array:
        """The image of each basis vector, flattened, as the rows of a matrix."""
        return jax.vmap(lambda row: tree.ravel_real(function(self.unflatten(row)))[0])(self.rows)

    def products(self, v: Tree) -> Array:
        """The inner product of v with each basis vector."""
        with_row = lambda row: self.space.inner(self.unflatten(row), v)
        return jax.vmap(with_row)(self.rows).astype(self.rows.dtype)

    def matrix(self, apply: Linear, other: "Basis") -> Array:
        """The inner products `<self_i, apply(other_j)>`, a column at a time to save memory."""
        return lax.map(lambda row: self.products(apply(self.unflatten(row))), other.rows).T

    def scaled(self, scales: Tree) -> "Basis":
        return Basis(self.space, self.map(functools.partial(tree.rescale, scales)))

    @precise
    def transformed(self, columns: Array) -> "Basis":
        """The basis whose vectors have these coordinates."""
        return Basis(self.space, columns.T @ self.rows)


def coordinate_basis(space: TangentSpace) -> Basis:
    """The tangent parts of as many coordinate axes as the dimension. Each keeps its own units."""
    flat, _ = tree.ravel_real(space.x)
    axes = Basis(space, jnp.eye(flat.size, dtype=flat.dtype))
    if space.manifold.dim == flat.size:
        return axes
    return Basis(space, independent_rows(axes.map(space.project), max(space.manifold.dim, 1)))


def independent_rows(projector: Array, rank: int) -> Array:
    """Those that Gaussian elimination picks. Its diagonal pivots do not depend on units."""

    def eliminate(rest: Array, _: None) -> tuple[Array, Array]:
        pivot = jnp.argmax(abs(jnp.diagonal(rest)))
        row = tree.divide(rest[pivot], rest[pivot, pivot])
        return rest - jnp.outer(rest[:, pivot], row), pivot

    return projector[lax.scan(eliminate, projector, length=rank)[1]]


@precise
def orthonormal_basis(space: TangentSpace) -> Basis:
    """Gram and Schmidt's process on vectors without a pattern, each orthogonalised twice."""
    flat, _ = tree.ravel_real(space.x)

    def append(i: Array, rows: Array) -> Array:
        basis = Basis(space, rows)

        def orthogonalize(_: Array, v: Tree) -> Tree:
            v = space.project(tree.sub(v, basis.vector(basis.products(v))))
            return tree.scale(1 / space.safe_norm(v), v)

        v = lax.fori_loop(0, 2, orthogonalize, space.probe(i))
        return rows.at[i].set(tree.ravel_real(v)[0])

    empty = jnp.zeros((space.manifold.dim, flat.size), flat.dtype)
    return Basis(space, lax.fori_loop(jnp.int32(0), jnp.int32(len(empty)), append, empty))


def balance_matrix(matrix: Array) -> Array:
    """Scales s with `|s_i matrix_ij s_j| <= 1`, and 1 on the diagonal of a definite matrix."""
    inverse_root = lambda sizes: jnp.where(sizes > 0, lax.rsqrt(sizes), 1)
    scales = inverse_root(abs(jnp.diagonal(matrix)))
    return scales * inverse_root(jnp.max(abs(scales[:, None] * matrix * scales), axis=1))


class _Balancing(NamedTuple):
    scales: Tree
    balanced: Array
    sweeps: Array


def balance_operator(space: TangentSpace, apply: Linear) -> tuple[Tree, Array]:
    """Scales S for which `S apply(S v)` is about as large as v, and the products taken.

    This is Ruiz's equilibration, with row norms estimated from products as in Bradley and Murray,
    Matrix-free approximate equilibration (2011).
    """

    def sweep(old: _Balancing) -> _Balancing:
        def image(seed: Array) -> Tree:
            probe = space.probe(seed + PROBES * old.sweeps)
            return tree.rescale(old.scales, apply(tree.rescale(old.scales, probe)))

        usable = lambda size: jnp.where((size > 0) & (size < jnp.inf), size, 1)
        sizes = jax.tree.map(usable, space.largest_sizes(image))
        balanced = tree.largest(jax.tree.map(jnp.log2, sizes)) <= 2
        scales = jax.tree.map(lambda scale, size: scale * lax.rsqrt(size), old.scales, sizes)
        return _Balancing(scales, balanced, old.sweeps + 1)

    ones = jax.tree.map(jnp.ones_like, space.sizes(space.x))
    first = _Balancing(ones, jnp.array(False), jnp.int32(0))
    last = lax.while_loop(lambda b: ~b.balanced & (b.sweeps < _BALANCING_SWEEPS), sweep, first)
    return last.scales, PROBES * last.sweeps
