"""The points among a model's parameters."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.tree_util import keystr

from riemax._core import tree
from riemax._core.checks import is_traced
from riemax._core.tree import Tree
from riemax.manifolds import FixedRank, Manifold, Power
from riemax.manifolds._calls.half import HALF_PRECISION_ULPS, restored_if_near, rounding_error
from riemax.manifolds._calls.shapes import template
from riemax.manifolds._two_factors import TwoFactors
from riemax.optim import _factors
from riemax.optim._assign import (
    Leaf,
    ManifoldSpec,
    Source,
    assign,
    describe,
    named_leaves,
    names,
    resolve,
)
from riemax.optim._axes import Axes, Shape, View, view_by_axes, view_by_shape

# A start in any precision may have been trained or stored in the coarsest.
_COARSEST = float(jnp.finfo(jnp.bfloat16).eps)


class Layout(NamedTuple):
    """Consecutive leaves of the parameters that make one point."""

    name: str
    manifold: Manifold  # with a Power for each stacking axis
    span: slice
    structure: Any
    views: tuple[View, ...]
    source: Source | None = None  # of the manifold, if that is being trained

    def at(self, params: Tree) -> "Layout":
        """With the manifold that it would have for other parameters."""
        if self.source is None:
            return self
        return self._replace(manifold=_stacked(resolve(self.source, params), self.views[0].stack))

    def read(self, leaves: Sequence[Array]) -> Tree:
        return self.structure.unflatten(map(View.read, self.views, leaves))

    def read_like(self, arrays: Sequence[Array], x: Tree) -> Tree:
        return tree.cast_like(self.read(arrays), x)

    def write(self, point: Tree) -> list[Array]:
        return list(map(View.write, self.views, jax.tree.leaves(point)))

    def step(self, x: Tree, v: Tree) -> Tree:
        return self.reachable(x, self.manifold._take_step(x, v), jax.tree.leaves(x))

    def reachable(self, x: Tree, y: Tree, leaves: Sequence[Array]) -> Tree:
        """y, such that `x + (y - x)` is on the manifold in the precision of the leaves."""
        dtypes = self.structure.unflatten(map(jnp.result_type, leaves))
        error = lambda x, y, dtype: rounding_error(abs(y) + abs(y - x), dtype)
        return self.manifold._storable(y, jax.tree.map(error, x, y, dtypes))

    def updates(self, x: Tree, y: Tree) -> list[Array]:
        """What `optax.apply_updates` must add to the leaves to go from x to y."""
        return self.write(tree.sub(y, x))

    def is_near(self, leaves: Sequence[Array]) -> Array:
        return _factors.is_near(self.manifold, self.read(leaves), HALF_PRECISION_ULPS * _COARSEST)

    def check(self, leaves: Sequence[Array]) -> bool:
        """Raise if the leaves are off the manifold. Returns whether it could tell."""
        if is_traced(leaves):
            return False
        share = max(HALF_PRECISION_ULPS * tree.eps(list(map(jnp.asarray, leaves))), _COARSEST)
        inside = self.manifold.contains(restored_if_near(self.manifold, self.read(leaves), share))
        if not is_traced(inside) and not inside:
            raise ValueError(
                f"{self.name} is not on {self.manifold}: draw it with rx.optim.initializer, "
                "or put it there with rx.optim.nearest(params, manifold)"
            )
        return not is_traced(inside)


def layouts(spec: ManifoldSpec, params: Tree) -> list[Layout]:
    """The points among the parameters. Raises if a leaf does not fit its manifold."""
    leaves, entries = named_leaves(params), assign(spec, params)
    found: list[Layout] = []
    for index, entry in enumerate(entries):
        if entry is not None and (not found or index >= found[-1].span.stop):
            source = None if isinstance(entry, Manifold | Axes) else entry
            manifold = entry if source is None else resolve(source, params)
            found.append(fit(manifold, leaves, index)._replace(source=source))
            if any(other != entry for other in entries[found[-1].span][1:]):
                raise ValueError(
                    f"every array of {found[-1].name} must be given the same manifold, {manifold}"
                )
    return found


def fit(manifold: Any, leaves: Sequence[Leaf], start: int = 0) -> Layout:
    """The layout of the point whose first array is `leaves[start]`, for a manifold or `Axes`."""
    path, array = leaves[start]
    views: tuple[View, ...] = ()
    if isinstance(manifold, Axes):
        manifold, view = view_by_axes(manifold, describe(path), array)
        views = (view,)
    elif isinstance(manifold, FixedRank) and _are_two_factors(leaves, start):
        manifold = TwoFactors(manifold)

    kinds, structure = jax.tree.flatten_with_path(template(manifold))
    span = slice(start, start + len(kinds))
    root = path[: max(len(path) - len(kinds[0][0]), 0)]
    paths = [names(root + inner) for inner, _ in kinds]
    if [names(leaf.path) for leaf in leaves[span]] != paths and not isinstance(
        manifold, TwoFactors
    ):
        expected = ", ".join(keystr(inner) for inner, _ in kinds)
        raise ValueError(
            f"{describe(path)} must begin a point of {manifold}, whose arrays are at {expected}"
        )

    pairs = [
        (describe(leaf.path), leaf.value, kind) for leaf, (_, kind) in zip(leaves[span], kinds)
    ]
    for name, array, kind in pairs:
        number = jnp.complexfloating if kind.dtype.kind == "c" else jnp.floating
        if not jnp.issubdtype(dtype := jnp.result_type(array), number):
            raise TypeError(
                f"{name} must have a {number.__name__} dtype on {manifold}, got {dtype}"
            )
    views = views or tuple(
        view_by_shape(manifold, name, array, kind.shape, len(kinds) == 1)
        for name, array, kind in pairs
    )
    if len({view.stack for view in views}) > 1:
        stacks = [view.stack for view in views]
        raise ValueError(
            f"the arrays of {describe(root)} must stack equally many points, got stacks {stacks}"
        )
    return Layout(describe(root), _stacked(manifold, views[0].stack), span, structure, views)


def _are_two_factors(leaves: Sequence[Leaf], start: int) -> bool:
    """Whether two neighbours in one layer begin here, and not the three arrays (U, S, V)."""
    paths = [names(leaf.path) for leaf in leaves[start : start + 3]]
    are_three = paths == [(*paths[0][:-1], index) for index in "012"]
    return len(paths) > 1 and paths[0][:-1] == paths[1][:-1] and not are_three


def _stacked(manifold: Manifold, stack: Shape) -> Manifold:
    for count in reversed(stack):
        manifold = Power(manifold, count)
    return manifold


def replace_points(params: Tree, points: Sequence[Layout], parts: Iterable[Iterable[Any]]) -> Tree:
    """The tree, with these parts in place of the points' leaves."""
    leaves, structure = jax.tree.flatten(params)
    for layout, part in zip(points, parts):
        leaves[layout.span] = part
    return jax.tree.unflatten(structure, leaves)


def only_points(params: Tree, points: Sequence[Layout], parts: Iterable[Iterable[Any]]) -> Tree:
    """The same, with `optax.MaskedNode()` in place of all other leaves."""
    leaves, structure = jax.tree.flatten(params)
    masked: list[Any] = [optax.MaskedNode()] * len(leaves)
    for layout, part in zip(points, parts):
        masked[layout.span] = part
    return jax.tree.unflatten(structure, masked)
