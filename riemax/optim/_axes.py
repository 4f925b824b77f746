"""Which axes of a model's array form a point, and which a stack of points."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec
from numpy.lib.array_utils import normalize_axis_tuple

from riemax._core.checks import check_function, check_type, is_traced
from riemax.manifolds import Manifold
from riemax.manifolds._calls.half import widen
from riemax.manifolds._calls.shapes import template

Shape = tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Axes:
    """Says which axes of a parameter form a matrix. It stands in place of a manifold.

    The axes named in neither `rows` nor `columns` form a stack of independent points.

    Args:
        make: A function from the numbers of rows and columns to a manifold, such as `rx.Stiefel`.
            If it refuses a wide matrix, it gets the transpose.
        rows: An axis or a tuple of axes. `None` means all that are not in `columns`.
        columns: An axis or a tuple of axes. `None` means all that are not in `rows`.

    Examples:
        >>> import jax, jax.numpy as jnp, riemax as rx
        >>> kernel = jax.random.normal(jax.random.key(0), (8, 2, 3))  # Inputs, heads, features.
        >>> head = rx.optim.nearest(kernel, rx.optim.Axes(rx.Stiefel, rows=0))[:, 1]
        >>> print(rx.Stiefel(8, 3).contains(head))
        True
    """

    make: Callable[[int, int], Manifold]
    rows: int | Sequence[int] | None = None
    columns: int | Sequence[int] | None = -1

    def __post_init__(self) -> None:
        check_function("make", self.make, "such as the class rx.Stiefel")
        if self.rows is None and self.columns is None:
            raise ValueError("rows and columns cannot both be None")


class View(NamedTuple):
    """One array, read as one array of a point."""

    shape: Shape
    groups: tuple[Shape, ...]  # The axes that merge into each axis of what is read.
    depth: int  # The number of those that form a stack.
    transposed: bool  # Whether the rows of a matrix are the array's columns.
    sharding: NamedSharding | None  # Only if it splits the array over explicit mesh axes.

    @property
    def sizes(self) -> Shape:
        return tuple(math.prod(self.shape[axis] for axis in group) for group in self.groups)

    @property
    def stack(self) -> Shape:
        return self.sizes[: self.depth]

    @property
    def order(self) -> Shape:
        return sum(self.groups, ())

    def read(self, array: Array) -> Array:
        return self._reshape(widen(jnp.asarray(array)).transpose(self.order), self.groups)

    def write(self, array: Array) -> Array:
        array = self._reshape(array, tuple((axis,) for axis in self.order))
        return array.transpose(np.argsort(self.order).tolist())

    def _reshape(self, array: Array, groups: tuple[Shape, ...]) -> Array:
        """A merged axis is split over the mesh axes of all its parts."""
        sizes = self._replace(groups=groups).sizes
        if self.sharding is None:
            return array.reshape(sizes)
        spec = [*self.sharding.spec, *[None] * len(self.shape)]
        merged = (tuple(jax.tree.leaves([spec[axis] for axis in group])) for group in groups)
        sharding = self.sharding.update(spec=PartitionSpec(*(axes or None for axes in merged)))
        return lax.reshape(array, sizes, out_sharding=sharding)


def view_by_axes(axes: Axes, name: str, array: Any) -> tuple[Manifold, View]:
    """The manifold of one matrix in the array, and how to read it."""
    shape, given = jnp.shape(array), (axes.rows, axes.columns)
    try:
        named = [() if one is None else normalize_axis_tuple(one, len(shape)) for one in given]
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} has shape {shape}, which does not fit {axes}: {error}") from None
    others = tuple(axis for axis in range(len(shape)) if axis not in named[0] + named[1])
    rows, columns = (others if one is None else found for one, found in zip(given, named))
    if not rows or not columns or set(rows) & set(columns):
        raise ValueError(
            f"{name} has shape {shape}, but {axes} needs distinct axes for rows and for columns; "
            "give None to a parameter that is no matrix"
        )

    stack = [axis for axis in others if axis not in rows + columns]
    view = _matrix(array, stack, rows, columns, transposed=False)
    n, p = view.sizes[-2:]
    try:
        manifold = axes.make(n, p)
    except ValueError:
        if n >= p:
            raise
        manifold, view = axes.make(p, n), _matrix(array, stack, rows, columns, transposed=True)
    check_type("the result of make", manifold, Manifold, "a manifold")
    if getattr(template(manifold), "shape", None) != view.sizes[-2:]:
        raise ValueError(f"{name} needs a manifold of {n}-by-{p} matrices, but got {manifold}")
    return manifold, view


def view_by_shape(manifold: Manifold, name: str, array: Any, unit: Shape, alone: bool) -> View:
    """How to read the array as a stack of the unit. A point of one matrix may be a kernel."""
    shape = jnp.shape(array)
    every, depth = tuple(range(len(shape))), len(shape) - len(unit)
    if depth >= 0 and shape[depth:] == unit:
        return View(
            shape, tuple((axis,) for axis in every), depth, False, _explicit_sharding(array)
        )

    is_matrix = alone and len(unit) == 2
    for first in range(depth, -1, -1) if is_matrix else ():
        # Flax keeps a kernel's outputs on its last axis, Equinox on its first.
        cuts = {math.prod(shape[cut:]): cut for cut in (len(shape) - 1, first + 1)}
        views = [
            _matrix(array, every[:first], every[first:cut], every[cut:], width != unit[1])
            for width, cut in cuts.items()
        ]
        views = [view for view in views if view.sizes[-2:] == unit]
        if len(views) > 1:
            raise ValueError(
                f"{name} has shape {shape}, which fits {manifold} in two ways: say which axes form "
                "the matrix with rx.optim.Axes"
            )
        if views:
            return views[0]
    others = "its transpose, a kernel that flattens to either, or " if is_matrix else "or "
    raise ValueError(
        f"{name} has shape {shape}, but {manifold} needs {unit}, {others}a stack on leading axes; "
        "rx.optim.Axes reads a matrix from any axes"
    )


def _matrix(
    array: Any, stack: Sequence[int], rows: Shape, columns: Shape, transposed: bool
) -> View:
    groups = *((axis,) for axis in stack), *((columns, rows) if transposed else (rows, columns))
    return View(jnp.shape(array), groups, len(stack), transposed, _explicit_sharding(array))


def _explicit_sharding(array: Any) -> NamedSharding | None:
    if not isinstance(array, Array) or not any(jax.typeof(array).sharding.spec):
        return None
    typed = jax.typeof(array).sharding
    return (
        typed if is_traced(array) else cast(NamedSharding, array.sharding).update(spec=typed.spec)
    )
