"""How a model's arrays are read as points: stacked, flattened, transposed, in float32 or more."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import NamedSharding, reshard
from jax.tree_util import keystr

from riemax._core import tree
from riemax._core.arrays import is_instance, make_readable
from riemax._core.checks import is_traced
from riemax._core.tree import Tree
from riemax.manifolds import Manifold, Power
from riemax.manifolds._calls.shapes import template
from riemax.manifolds._rounded import undo_rounding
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

Shape = tuple[int, ...]

# Rounding to half precision moves a point by half an ulp; putting it back may amplify that a few
# times.
_HALF_PRECISION_ULPS = 4


class View(NamedTuple):
    """One array, read as one array of a point."""

    shape: Shape
    stack: Shape
    unit: Shape  # of one member of the stack, before transposition
    transposed: bool
    sharding: NamedSharding | None  # only if it splits the array over explicit mesh axes

    def read(self, array: Array) -> Array:
        if self.sharding is not None:
            # Explicit axes allow no product over a split dimension, so only the stack stays split.
            array = reshard(array, self.sharding.update(spec=self.sharding.spec[: len(self.stack)]))
        array = widen(array).reshape(self.stack + self.unit)
        return array.mT if self.transposed else array

    def write(self, array: Array) -> Array:
        array = (array.mT if self.transposed else array).reshape(self.shape)
        return array if self.sharding is None else reshard(array, self.sharding)


class Layout(NamedTuple):
    """Consecutive leaves of the parameters that make one point."""

    name: str
    manifold: Manifold  # with a Power for each stacking axis
    span: slice
    structure: Any
    views: tuple[View, ...]
    source: Source | None = None  # of the manifold, if that is being trained

    def manifold_at(self, params: Tree) -> Manifold:
        """What the manifold would be for other parameters."""
        if self.source is None:
            return self.manifold
        return _stacked(resolve(self.source, params), self.views[0].stack)

    def read(self, leaves: Sequence[Array]) -> Tree:
        return self.structure.unflatten(map(View.read, self.views, leaves))

    def write(self, point: Tree) -> list[Array]:
        return list(map(View.write, self.views, jax.tree.leaves(point)))

    def point(self, leaves: Sequence[Array]) -> Tree:
        """The point that the leaves hold.

        Half precision holds it too coarsely to project at, so it is restored.
        """
        x = self.read(leaves)
        return self.manifold._take_step(x, tree.zeros_like(x)) if _is_half(leaves) else x

    def gradient(self, x: Tree, grads: Sequence[Array]) -> Tree:
        """The Riemannian gradient, from what `jax.grad` gives."""
        g = self.read(cast_like(grads, jax.tree.leaves(x)))
        return self.manifold.egrad_to_rgrad(x, tree.conj(g))

    def updates(self, leaves: Sequence[Array], y: Tree) -> list[Array]:
        """What `optax.apply_updates` must add to the leaves to reach y."""
        return cast_like([new - widen(old) for new, old in zip(self.write(y), leaves)], leaves)

    def contains(self, leaves: Sequence[Array]) -> Array:
        x = self.point(leaves)
        inside = self.manifold.contains(undo_rounding(self.manifold, x))  # The first step does so.
        if _is_half(leaves):
            error = tree.norm(tree.sub(x, self.read(leaves)))
            inside &= error <= _HALF_PRECISION_ULPS * tree.eps(leaves) * tree.norm(x)
        return inside


def layouts(spec: ManifoldSpec, params: Tree) -> list[Layout]:
    """The points among the parameters. Raises if the arguments of `update` do not fit."""
    leaves, entries = named_leaves(params), assign(spec, params)
    found: list[Layout] = []
    for index, entry in enumerate(entries):
        if entry is not None and (not found or index >= found[-1].span.stop):
            source = None if isinstance(entry, Manifold) else entry
            manifold = resolve(entry, params)
            found.append(fit(manifold, leaves, index)._replace(source=source))
            if any(other != entry for other in entries[found[-1].span][1:]):
                raise ValueError(
                    f"every array of {found[-1].name} must be given the same manifold, {manifold}"
                )
    return found


def fit(manifold: Manifold, leaves: Sequence[Leaf], start: int = 0) -> Layout:
    """The layout of the point whose first array is `leaves[start]`."""
    kinds, structure = jax.tree.flatten_with_path(template(manifold))
    span = slice(start, start + len(kinds))
    path = leaves[start].path
    root = path[: max(len(path) - len(kinds[0][0]), 0)]
    if [names(leaf.path) for leaf in leaves[span]] != [names(root + inner) for inner, _ in kinds]:
        expected = ", ".join(keystr(inner) for inner, _ in kinds)
        raise ValueError(
            f"{describe(path)} must begin a point of {manifold}, whose arrays are at {expected}"
        )

    views = tuple(
        _view(manifold, leaf, kind, len(kinds) == 1) for leaf, (_, kind) in zip(leaves[span], kinds)
    )
    if len({view.stack for view in views}) > 1:
        stacks = [view.stack for view in views]
        raise ValueError(
            f"the arrays of {describe(root)} must stack equally many points, got stacks {stacks}"
        )
    return Layout(describe(root), _stacked(manifold, views[0].stack), span, structure, views)


def _stacked(manifold: Manifold, stack: Shape) -> Manifold:
    for count in reversed(stack):
        manifold = Power(manifold, count)
    return manifold


def check_start(points: Sequence[Layout], leaves: Sequence[Array]) -> None:
    for layout in points:
        if is_traced(leaves[layout.span]):
            continue
        inside = layout.contains(leaves[layout.span])
        if not is_traced(inside) and not inside:
            raise ValueError(
                f"{layout.name} is not on {layout.manifold}: draw it with rx.optim.initializer, "
                "or put it there with rx.optim.nearest(params, manifold)"
            )


def as_dense(grads: Tree) -> Tree:
    """Gradients as arrays that JAX can add to the moments: a sparse one is filled in."""
    is_sparse = lambda node: is_instance(node, "jax.experimental.sparse", "JAXSparse")
    fill = lambda leaf: leaf.todense() if is_sparse(leaf) else leaf
    return make_readable("grads", jax.tree.map(fill, grads, is_leaf=is_sparse))


def check_update(spec: ManifoldSpec, grads: Tree, params: Tree) -> list[Layout]:
    """The points among the parameters, or an error if the arguments of `update` do not fit
    together.
    """
    if params is None:
        for leaf, entry in zip(named_leaves(grads), assign(spec, grads)):
            if entry is not None:
                raise ValueError(
                    f"{describe(leaf.path)} lies on a manifold, so update needs params: "
                    "update(grads, state, params)"
                )
        return []
    got, expected = (
        {names(p): (p, jnp.shape(v)) for p, v in named_leaves(t)} for t in (grads, params)
    )
    for key, (path, _) in (got | expected).items():
        if key not in got or key not in expected:
            raise ValueError(
                f"only one of grads{keystr(path)} and {describe(path)} exists: the trees must match"
            )
        if got[key][1] != expected[key][1]:
            raise ValueError(
                f"the gradient of {describe(path)} must have shape {expected[key][1]}, "
                f"got {got[key][1]}"
            )
    return layouts(spec, params)


def widen(array: Array) -> Array:
    return jnp.asarray(array, jnp.promote_types(jnp.result_type(array), jnp.float32))


def cast_like(leaves: Sequence[Array], others: Sequence[Array]) -> list[Array]:
    return [jnp.asarray(leaf, jnp.result_type(other)) for leaf, other in zip(leaves, others)]


def _is_half(leaves: Sequence[Array]) -> bool:
    return any(jnp.result_type(leaf).itemsize < 4 for leaf in leaves)


def _explicit_sharding(array: Any) -> NamedSharding | None:
    if not isinstance(array, Array) or not any(jax.typeof(array).sharding.spec):
        return None
    typed = jax.typeof(array).sharding
    return (
        typed if is_traced(array) else cast(NamedSharding, array.sharding).update(spec=typed.spec)
    )


def _view(manifold: Manifold, leaf: Leaf, kind: jax.ShapeDtypeStruct, alone: bool) -> View:
    shape, dtype = jnp.shape(leaf.value), jnp.result_type(leaf.value)
    number = jnp.complexfloating if kind.dtype.kind == "c" else jnp.floating
    if not jnp.issubdtype(dtype, number):
        raise TypeError(
            f"{describe(leaf.path)} must have a {number.__name__} dtype on {manifold}, got {dtype}"
        )

    depth, sharding = len(shape) - kind.ndim, _explicit_sharding(leaf.value)
    if depth >= 0 and shape[depth:] == kind.shape:
        return View(shape, shape[:depth], kind.shape, False, sharding)
    matrix = alone and kind.ndim == 2
    for first in range(depth, -1, -1) if matrix else ():
        # Flax keeps a kernel's outputs on its last axis, Equinox on its first.
        for cut in (len(shape) - 1, first + 1):
            unit = (math.prod(shape[first:cut]), math.prod(shape[cut:]))
            if kind.shape in (unit, unit[::-1]):
                return View(shape, shape[:first], unit, unit != kind.shape, sharding)
    others = "its transpose, a kernel that flattens to either, or " if matrix else "or "
    raise ValueError(
        f"{describe(leaf.path)} has shape {shape}, but {manifold} needs {kind.shape}, "
        f"{others}a stack on leading axes"
    )
