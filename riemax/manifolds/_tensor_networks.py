"""Tensors that are a tree of small arrays: the geometry that Tucker's format and trains share.

The arrays are listed with children before parents, so the root is last. The last axis of an array
is its bond to its parent, of size 1 for the root. Every other axis is a bond to a child, or an axis
of the tensor.

Below the root, each array has orthonormal columns when all its axes but the last are flattened. It
is then a basis for its branch, and the rest of the tree gives that basis its *weights*. A tangent
vector moves each basis orthogonally to itself, and the root freely. The moves of different arrays
then change the tensor in orthogonal directions (Uschmajew and Vandereycken, 2013).
"""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from riemax._core import tree
from riemax._core.arrays import as_inexact
from riemax._core.pytree import static
from riemax._core.tree import Tree
from riemax._linalg.matrix import adjoint, mixing_matrix
from riemax._linalg.orthonormal import fixed_pass_qr, limit_step, q_factor, q_factor_after_step
from riemax.manifolds._calls.batches import map_over_batch
from riemax.manifolds._derivatives import egrad
from riemax.manifolds._scalars import RealOrComplex
from riemax.manifolds._stiefel import is_orthonormal

Arrays: TypeAlias = list[Array]


class Bond(NamedTuple):
    """Where an array's last axis is attached."""

    parent: int
    axis: int


class _Weights(NamedTuple):
    """The tensor is `basis @ matrix.T @ rest`, where `rest` has orthonormal rows."""

    matrix: Array
    inverse: Array
    rest: Array  # Its conjugate transpose, in the coordinates of the parent.


def _columns(a: Array, axis: int = -1) -> Array:
    """The matrix with a column for each index of this axis."""
    return jnp.moveaxis(a, axis, -1).reshape(-1, a.shape[axis])


def _along(matrix: Array, a: Array, axis: int = -1) -> Array:
    """The matrix applied to one axis of an array."""
    if axis == 0:
        return jnp.tensordot(matrix, a, 1)
    return jnp.moveaxis(jnp.tensordot(a, matrix, (axis, 1)), -1, axis)


def _gradient(x: Arrays, weights: Sequence[_Weights], g: Arrays) -> Arrays:
    def of_basis(basis: Array, own: _Weights, pull: Array) -> Array:
        outside = _columns(pull) - _columns(basis) @ (adjoint(_columns(basis)) @ _columns(pull))
        return (outside @ own.inverse.conj() @ own.inverse.T).reshape(basis.shape)

    return [*map(of_basis, x, weights, g), g[-1]]


class TreeNetwork(RealOrComplex):
    """A manifold of such trees, with the metric of the tensors. No operation forms one."""

    shape: tuple[int, ...] = static()

    @property
    @abc.abstractmethod
    def _shapes(self) -> list[tuple[int, ...]]:
        """Of all the arrays."""

    @property
    @abc.abstractmethod
    def _bonds(self) -> list[Bond]:
        """Of all the arrays but the root."""

    @abc.abstractmethod
    def _arrays(self, x: Tree) -> Arrays:
        """The arrays of a point, in the order of the tree."""

    @abc.abstractmethod
    def _point(self, arrays: Sequence[Array]) -> Tree:
        """The way back."""

    @abc.abstractmethod
    def _truncate(self, tensor: Array) -> Tree:
        """A point near a dense tensor."""

    def _check_ranks(self, ranks: Sequence[int]) -> None:
        """A bond is a matrix rank, so it cannot exceed the other axes of either of its arrays."""
        for child, (parent, axis) in enumerate(self._bonds):
            rank = self._shapes[parent][axis]
            most = min(math.prod(self._shapes[end]) for end in (child, parent)) // rank
            if rank > most:
                raise ValueError(
                    f"no tensor of shape {self.shape} has the ranks {tuple(ranks)}: with the "
                    f"others as they are, the one at index {child} can be at most {most}"
                )

    def _weights(self, x: Arrays) -> list[_Weights]:
        """For each array but the root. Gram matrices would square their condition numbers."""
        found: dict[int, _Weights] = {}
        for child, (parent, axis) in reversed(list(enumerate(self._bonds))):
            above = _along(found[parent].matrix, x[parent]) if parent in found else x[parent]
            rest, inverse = fixed_pass_qr(_columns(above, axis))
            found[child] = _Weights(adjoint(rest) @ _columns(above, axis), inverse, rest)
        return [found[child] for child in range(len(found))]

    @property
    def dim(self) -> int:
        entries = sum(map(math.prod, self._shapes))
        return self._parts * (entries - sum(shape[-1] ** 2 for shape in self._shapes[:-1]))

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Tree:
        sizes = [math.prod(shape) for shape in self._shapes]
        entries = self._normal(key, (sum(sizes),), dtype)
        draws = jax.lax.split(entries, sizes)
        *bases, root = (draw.reshape(shape) for draw, shape in zip(draws, self._shapes))
        return self._point([*(q_factor(_columns(a)).reshape(a.shape) for a in bases), root])

    def inner(self, x: Tree, u: Tree, v: Tree) -> Array:
        weights = self._weights(self._arrays(x))

        def weighted(v: Tree) -> Arrays:
            *moves, root = self._arrays(self.project(x, v))
            return [*(_along(w.matrix, move) for w, move in zip(weights, moves)), root]

        return tree.dot(weighted(u), weighted(v))

    def project(self, x: Tree, v: Tree) -> Tree:
        # What moves a basis within its span goes to its parent, so the tensor's velocity stays.
        x, v = self._arrays(x), self._arrays(v)
        for child, (parent, axis) in enumerate(self._bonds):
            basis, move = _columns(x[child]), _columns(v[child])
            turn = adjoint(basis) @ move
            v[child] = (move - basis @ turn).reshape(x[child].shape)
            v[parent] = v[parent] + _along(turn, x[parent], axis)
        return self._point(v)

    def egrad_to_rgrad(self, x: Tree, g: Tree) -> Tree:
        x = self._arrays(x)
        return self._point(_gradient(x, self._weights(x), self._arrays(g)))

    def connection(self, x: Tree, u: Tree, v: Tree, dv: Tree) -> Tree:
        """The orthogonal projection of the derivative of the tensor v."""

        def product_with_derivative(y: Tree) -> Array:
            return jax.jvp(lambda x, v: self._product_with(x, v)(y), (x, v), (u, dv))[1]

        return self.egrad_to_rgrad(x, egrad(product_with_derivative)(x))

    def hessian_at(self, x: Tree, g: Tree) -> Callable[[Tree, Tree], Tree]:
        """The tensors' product with the gradient at x has that same gradient, and no Hessian.

        So the cost less that product is stationary, and its Hessian needs no connection.
        """
        slope, curvature = jax.linearize(egrad(self._product_with(x, self.egrad_to_rgrad(x, g))), x)
        pairs = zip(self._arrays(x)[:-1], self._arrays(tree.sub(g, slope)))
        multipliers = [adjoint(_columns(basis)) @ _columns(normal) for basis, normal in pairs]
        weights = self._weights(self._arrays(x))

        def hessian(u: Tree, dg: Tree) -> Tree:
            change = self._arrays(tree.sub(dg, curvature(u)))
            for child, (move, multiplier) in enumerate(zip(self._arrays(u), multipliers)):
                change[child] = change[child] - move @ multiplier
            return self._point(_gradient(self._arrays(x), weights, change))

        return hessian

    def retract(self, x: Tree, v: Tree) -> Tree:
        """A sweep of projector splitting (Lubich, Oseledets and Vandereycken, 2015).

        With Z the tensor x + v, each new basis spans Z times the old rest of the tree, within the
        new bases of its children. The root is what is left of Z in all the new bases.
        """
        x, v = self._arrays(x), self._arrays(v)
        dampings = self._dampings(x, v)
        for child, (parent, axis) in enumerate(self._bonds):
            old, move = _columns(x[child]), _columns(v[child])
            new = q_factor_after_step(old + limit_step(move @ dampings[child].T))
            overlap, change = adjoint(new) @ old, adjoint(new) @ move
            v[parent] = _along(overlap, v[parent], axis) + _along(change, x[parent], axis)
            x[parent] = _along(overlap, x[parent], axis)
            x[child] = new.reshape(x[child].shape)
        return self._point([*x[:-1], x[-1] + v[-1]])

    def _dampings(self, x: Arrays, v: Arrays) -> Arrays:
        """For each basis, the inverse of its weights after the step, times those before.

        It brings the new spanning set close to the old basis, so that the arrays move smoothly.
        """
        weights = self._weights(x)
        changes: dict[int, Array] = {}
        for child, (parent, axis) in reversed(list(enumerate(self._bonds))):
            move = v[parent]
            if parent in changes:
                move = _along(weights[parent].matrix, move) + _along(changes[parent], x[parent])
            changes[child] = adjoint(weights[child].rest) @ _columns(move, axis)

        def damping(before: Array, change: Array) -> Array:
            q, r_inverse = fixed_pass_qr(before + change)
            return r_inverse @ (adjoint(q) @ before)

        return [damping(w.matrix, changes[child]) for child, w in enumerate(weights)]

    def transport(self, x: Tree, y: Tree, v: Tree) -> Tree:
        """The orthogonal projection of the tensor v: the gradient of its product with y."""
        return self.egrad_to_rgrad(y, egrad(self._product_with(x, v))(y))

    def _product_with(self, x: Tree, v: Tree) -> Callable[[Tree], Array]:
        """The inner product of a point's tensor with that of the tangent vector v at x."""
        return lambda y: jax.jvp(lambda x: self._overlap(x, y), (x,), (v,))[1]

    def _overlap(self, x: Tree, y: Tree) -> Array:
        """The inner product of two tensors."""
        x, y = self._arrays(x), self._arrays(y)
        for child, (parent, axis) in enumerate(self._bonds):
            x[parent] = _along(adjoint(_columns(y[child])) @ _columns(x[child]), x[parent], axis)
        return tree.dot(x[-1], y[-1])

    def nearest(self, a: Any) -> Tree:
        """Any arrays of the right shapes as a point of the same tensor, or a dense one cut down."""
        a = self._arrays(a)
        for child, (parent, axis) in enumerate(self._bonds):
            basis = q_factor(_columns(a[child]))
            a[parent] = _along(adjoint(basis) @ _columns(a[child]), a[parent], axis)
            a[child] = basis.reshape(a[child].shape)
        return self._point(a)

    def _as_ambient(self, a: Any) -> Tree:
        is_nested = isinstance(a, list) and len(a) == self.shape[0] and not hasattr(a[0], "shape")
        if isinstance(a, tuple | list) and not is_nested:
            return super()._as_ambient(a)
        a = as_inexact("a", a)
        if a.shape[-len(self.shape) :] != self.shape:
            raise ValueError(
                f"a must be a tuple of arrays like a point, or an array of shape {self.shape}, "
                f"got shape {a.shape}"
            )

        def truncate(given: dict[str, Array]) -> Tree:
            # A tensor of lower rank has no nearest point: noise at rounding level gives it one.
            largest = jax.lax.stop_gradient(tree.largest(given))
            noise = tree.eps(a) * jnp.where(largest > 0, largest, 1)
            return self._truncate(given["a"] + noise * tree.scramble(self.shape, a.real.dtype))

        return super()._as_ambient(map_over_batch(truncate, {"a": a}, {"a": len(self.shape)}))

    def _scaled(self, x: Tree, factor: Array) -> Tree:
        *bases, root = self._arrays(x)
        return self._point([*bases, factor * root])

    def _another_representative(self, x: Tree) -> Tree:
        x = self._arrays(x)
        for child, (parent, axis) in enumerate(self._bonds):
            mix = mixing_matrix(x[child].shape[-1], x[child].dtype, child)
            x[child], x[parent] = x[child] @ mix, _along(adjoint(mix), x[parent], axis)
        return self._point(x)

    def _contains(self, x: Tree, tol: float) -> Array:
        # Ranks that are lower only to rounding are let in, since every operation still works there.
        x = self._arrays(x)
        inside = jnp.array(True)
        for child, (parent, axis) in enumerate(self._bonds):
            every_column_is_used = _columns(x[parent], axis).any(axis=0).all()
            inside &= is_orthonormal(_columns(x[child]), tol) & every_column_is_used
        return inside
