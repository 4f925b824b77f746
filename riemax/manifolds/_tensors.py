"""Tensors of fixed rank, in Tucker's format and as trains."""

import abc
import numbers
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from riemax._core.arrays import as_array
from riemax._core.checks import check_count
from riemax._core.pytree import static
from riemax._core.tree import Tree
from riemax._linalg.matrix import adjoint
from riemax._linalg.svd import leading_subspace
from riemax.manifolds._calls.operations import operation
from riemax.manifolds._tensor_networks import Arrays, Bond, TreeNetwork


def _sizes(name: str, values: Any) -> tuple[int, ...]:
    if isinstance(values, str) or not hasattr(values, "__iter__"):
        raise TypeError(f"{name} must be a tuple of integers, got {values!r}")
    for value in values:
        check_count(f"each entry of {name}", value)
    return tuple(map(int, values))


class _Tensors(TreeNetwork):
    ranks: Any = static()

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(shape=_sizes("shape", self.shape))
        check_count("the length of shape", len(self.shape), least=2)

    def _set_ranks(self, ranks: Any, count: int) -> None:
        ranks = _sizes("ranks", (ranks,) * count if isinstance(ranks, numbers.Number) else ranks)
        if len(ranks) != count:
            raise ValueError(f"ranks must be {count} numbers for shape {self.shape}, got {ranks}")
        self._set(ranks=ranks)
        self._check_ranks(ranks)

    def entries(self, x: Tree, indices: Any) -> Array:
        """The tensor at each row of `indices`. An index past the edge gives NaN.

        A tuple is read as NumPy would: it has the indices along each axis, which broadcast.
        """
        if isinstance(indices, tuple):
            along_axes = jnp.broadcast_arrays(*(as_array(part, "indices") for part in indices))
            indices = jnp.stack(along_axes, axis=-1)
        return self._entry(x, indices)

    @abc.abstractmethod
    def _entry(self, x: Tree, indices: Array) -> Array: ...

    def _slices(self, arrays: Sequence[Array], indices: Array, axis: int) -> Arrays:
        """Each array at its own index along this axis."""
        if indices.dtype.kind not in "iu":
            raise TypeError(f"indices must hold integers, got {indices.dtype}")
        if len(indices) != len(self.shape):
            raise ValueError(
                f"indices must have a last axis of length {len(self.shape)}, got {len(indices)}"
            )
        return [jnp.take(array, index, axis) for array, index in zip(arrays, indices)]


class Tucker(_Tensors):
    """Tensors of fixed multilinear rank, with the metric of the ambient tensors.

    A point is a tuple `(core, factors)`. The core has the shape `ranks`, and `factors[i]` has shape
    `(shape[i], ranks[i])` and orthonormal columns. The tensor is the core with each axis multiplied
    by its factor. A cost must depend on that tensor alone: `entries` reads it without forming it.

    The retraction has second order and needs no SVD. `nearest` takes a core and factors, or a dense
    array, which it truncates by the higher-order SVD. The geometry follows Kressner, Steinlechner
    and Vandereycken, *Low-rank tensor completion by Riemannian optimization* (2014).

    Args:
        shape: The shape of the tensors, with two axes or more.
        ranks: One for each axis, or one number for all.
        dtype: `complex`, or a complex type, for complex entries.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> tensors = rx.Tucker((4, 5, 6), 2)
        >>> x = tensors.nearest(jnp.indices((4, 5, 6)).sum(axis=0))
        >>> print(x[0].shape, f"{tensors.entries(x, [1, 2, 3]):.3f}")
        (2, 2, 2) 6.000
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set_ranks(self.ranks, len(self.shape))

    @property
    def _shapes(self) -> list[tuple[int, ...]]:
        return [*zip(self.shape, self.ranks), (*self.ranks, 1)]

    @property
    def _bonds(self) -> list[Bond]:
        return [Bond(len(self.shape), axis) for axis in range(len(self.shape))]

    def _arrays(self, x: Tree) -> Arrays:
        core, factors = x
        return [*factors, core[..., None]]

    def _point(self, arrays: Sequence[Array]) -> Tree:
        return arrays[-1][..., 0], tuple(arrays[:-1])

    def _truncate(self, tensor: Array) -> Tree:
        factors = []
        for rank in self.ranks:  # Each axis in turn is shortened and becomes the last.
            factors.append(leading_subspace(tensor.reshape(len(tensor), -1), rank))
            tensor = jnp.tensordot(tensor, factors[-1].conj(), (0, 0))
        return tensor, tuple(factors)

    @operation(indices=1)
    def _entry(self, x: Tree, indices: Array) -> Array:
        core, factors = x
        for row in self._slices(factors, indices, axis=0):
            core = jnp.tensordot(row, core, 1)
        return core

    @operation()
    def to_dense(self, x: Tree) -> Array:
        """The whole tensor."""
        tensor, factors = x
        for factor in factors:
            tensor = jnp.tensordot(tensor, factor, (0, 1))
        return tensor


class TensorTrain(_Tensors):
    """Tensors of fixed tensor-train rank, with the metric of the ambient tensors.

    A point is a tuple of cores, one for each axis, and the entry `(i, j, ...)` of the tensor is the
    matrix product `cores[0][:, i] @ cores[1][:, j] @ ...`. So a core has the shape `(rank before,
    size, rank after)`, with 1 at both ends of the train. Each core but the last has orthonormal
    columns when its first two axes are flattened. A cost must depend on the tensor alone: `entries`
    reads it without forming it.

    The retraction has second order and needs no SVD. `nearest` takes any cores, or a dense array,
    which it truncates by successive SVDs. The geometry follows Holtz, Rohwedder and Schneider, *On
    manifolds of tensors of fixed TT-rank* (2012).

    Args:
        shape: The shape of the tensors, with two axes or more.
        ranks: One for each pair of neighbouring axes, or one number for all. The 1 at each end may
            be given too.
        dtype: `complex`, or a complex type, for complex entries.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> trains = rx.TensorTrain((4, 5, 6), 2)
        >>> x = trains.nearest(jnp.indices((4, 5, 6)).sum(axis=0))
        >>> print([core.shape for core in x], f"{trains.entries(x, [1, 2, 3]):.3f}")
        [(1, 4, 2), (2, 5, 2), (2, 6, 1)] 6.000
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        ranks, count = self.ranks, len(self.shape) - 1
        has_ends = hasattr(ranks, "__len__") and len(ranks) == count + 2
        self._set_ranks(ranks[1:-1] if has_ends and ranks[0] == ranks[-1] == 1 else ranks, count)

    @property
    def _shapes(self) -> list[tuple[int, ...]]:
        return list(zip((1, *self.ranks), self.shape, (*self.ranks, 1)))

    @property
    def _bonds(self) -> list[Bond]:
        return [Bond(parent, 0) for parent in range(1, len(self.shape))]

    def _arrays(self, x: Tree) -> Arrays:
        return list(x)

    def _point(self, arrays: Sequence[Array]) -> Tree:
        return tuple(arrays)

    def _truncate(self, tensor: Array) -> Tree:
        cores = []
        for before, size, after in self._shapes[:-1]:
            matrix = tensor.reshape(before * size, -1)
            basis = leading_subspace(matrix, after)
            cores.append(basis.reshape(before, size, after))
            tensor = adjoint(basis) @ matrix
        return (*cores, tensor[..., None])

    @operation(indices=1)
    def _entry(self, x: Tree, indices: Array) -> Array:
        first, *others = self._slices(x, indices, axis=1)
        row = first[0]
        for matrix in others:  # As a sum: in a batch, XLA is slow at many tiny products.
            row = jnp.sum(row[:, None] * matrix, axis=0)
        return row[0]

    @operation()
    def to_dense(self, x: Tree) -> Array:
        """The whole tensor."""
        tensor, *others = x
        for core in others:
            tensor = jnp.tensordot(tensor, core, 1)
        return tensor.reshape(self.shape)
