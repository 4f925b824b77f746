"""Coordinates on a tangent space, each of which moves one small factor of the manifold."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemax._core import tree
from riemax._core.pytree import Pytree, static
from riemax._core.tree import Tree
from riemax._jax.compilation import precise
from riemax.manifolds._base import Manifold
from riemax.solvers._coordinates import FEW_UNKNOWNS, independent_rows
from riemax.solvers._tangent import TangentSpace


class Blocks(NamedTuple):
    """The factors of a manifold. Each entry of a large one counts as a factor of its own."""

    of_entry: np.ndarray  # The block of each real number in the flattened point.
    dims: np.ndarray
    has_large: bool

    @classmethod
    def of(cls, manifold: Manifold, x: Tree) -> "Blocks":
        labels, dims = manifold._blocks(x)
        copies = lambda label, leaf: np.tile(label.ravel(), 2 if jnp.iscomplexobj(leaf) else 1)
        labels = np.concatenate(jax.tree.leaves(jax.tree.map(copies, labels, x)))
        is_large = (np.bincount(labels) > FEW_UNKNOWNS)[labels]
        labels = np.where(is_large, len(dims) + np.arange(len(labels)), labels)
        used, of_entry = np.unique(labels, return_inverse=True)
        return cls(of_entry, np.r_[dims, np.ones(len(labels), int)][used], bool(is_large.any()))


class Chart(Pytree):
    """Blocks of equal size and dimension form a kind. Coordinates run kind by kind."""

    entries: tuple[Any, ...]  # For each kind, the places of each block in the flattened point.
    order: Any  # From the entries of all kinds to the flattened point.
    dims: tuple[int, ...] = static()
    has_large: bool = static()

    @classmethod
    def of(cls, blocks: Blocks) -> tuple["Chart", np.ndarray]:
        """The chart, and the block that each coordinate moves."""
        sizes = np.bincount(blocks.of_entry)
        by_block, starts = np.argsort(blocks.of_entry, kind="stable"), np.cumsum(sizes) - sizes
        kinds = np.unique(np.stack([sizes, blocks.dims], axis=1), axis=0).tolist()
        members = [np.flatnonzero((sizes == size) & (blocks.dims == dim)) for size, dim in kinds]
        entries = [
            by_block[starts[own, None] + np.arange(size)] for own, (size, _) in zip(members, kinds)
        ]
        order = np.argsort(np.concatenate([places.ravel() for places in entries]))

        dims = tuple(dim for _, dim in kinds)
        indices = tuple(places.astype(np.int32) for places in entries)
        of_coordinate = np.concatenate([np.repeat(own, dim) for own, dim in zip(members, dims)])
        return cls(indices, order.astype(np.int32), dims, blocks.has_large), of_coordinate

    def at(self, space: TangentSpace) -> "Frame":
        flat, unravel = tree.ravel_real(space.x)
        curved = [places for places, dim in zip(self.entries, self.dims) if dim < places.shape[1]]

        def project_axes(j: Array) -> Array:
            """Projects axis j of every block at once."""
            axes = jnp.zeros_like(flat)
            for places in curved:
                axes = axes.at[places[:, jnp.minimum(j, places.shape[1] - 1)]].set(1)
            return tree.ravel_real(space.project(unravel(axes)))[0]

        width = max((places.shape[1] for places in curved), default=0)
        images = jax.vmap(project_axes)(jnp.arange(width))

        def basis(places: Array, dim: int) -> Array | None:
            if dim == places.shape[1]:
                return None
            projectors = images[: places.shape[1], places].swapaxes(0, 1)
            return jax.vmap(lambda projector: independent_rows(projector, dim))(projectors)

        return Frame(self, space, tuple(map(basis, self.entries, self.dims)))


class Frame(NamedTuple):
    """A chart at a point."""

    chart: Chart
    space: TangentSpace
    bases: tuple[Array | None, ...]  # For each kind, rows for each block. `None` for the axes.

    @precise
    def ambient(self, coordinates: Array) -> Tree:
        """It is tangent, except in large factors."""
        parts, start = [], 0
        for places, dim, basis in zip(self.chart.entries, self.chart.dims, self.bases):
            own = coordinates[start : start + len(places) * dim].reshape(len(places), dim)
            parts.append(own if basis is None else jnp.sum(own[:, :, None] * basis, axis=1))
            start += own.size
        flat = jnp.concatenate([part.ravel() for part in parts])[self.chart.order]
        return tree.ravel_real(self.space.x)[1](flat)

    def vector(self, coordinates: Array) -> Tree:
        v = self.ambient(coordinates)
        return self.space.project(v) if self.chart.has_large else v
