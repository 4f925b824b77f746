"""Master weights: float32 copies of half-precision parameters, in which small steps add up."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from riemax._core import tree
from riemax._core.tree import Tree
from riemax.manifolds._calls.half import is_half, rounding_error, widen
from riemax.optim._assign import named_leaves, names
from riemax.optim._factors import unless_overflow
from riemax.optim._layout import Layout, only_points, replace_points


class MasterWeights(NamedTuple):
    """The state of an optimizer that has constrained parameters in half precision.

    The fields of the inner state read as its own.

    Attributes:
        inner_state: The state that the optimizer has in float32.
        master: Those parameters in float32, and `optax.MaskedNode()` in place of the others.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> opt = rx.optim.adam(0.1, manifold=rx.Stiefel(5, 2))
        >>> state = opt.init(jnp.eye(5, 2, dtype="bfloat16"))
        >>> print(state.master.dtype, state.count)
        float32 0
    """

    inner_state: optax.OptState
    master: Tree

    @property
    def count(self) -> Any:  # type: ignore[override]
        return self.__getattr__("count")  # A tuple has a method of this name.

    def __getattr__(self, name: str) -> Any:
        if name not in getattr(self.inner_state, "_fields", ()):
            raise AttributeError(name)
        return getattr(self.inner_state, name)


def first_masters(points: Sequence[Layout], params: Tree) -> Tree:
    """`None` if no point needs any."""
    leaves = jax.tree.leaves(params)
    master = lambda a: jnp.asarray(a, "float32") if _is_half(a) else optax.MaskedNode()
    masters = only_points(params, points, (map(master, leaves[p.span]) for p in points))
    return masters if jax.tree.leaves(masters) else None


def with_masters(points: Sequence[Layout], params: Tree, masters: Tree) -> Tree:
    """The parameters, with the points in float32 or more.

    An entry that is no rounding of its master has been changed by someone else, and stands.
    """
    leaves, by_path = named_leaves(params), {names(path): a for path, a in named_leaves(masters)}

    def exact(path: Any, leaf: Array) -> Array:
        wide = widen(jnp.asarray(leaf))
        if names(path) not in by_path or not _is_half(leaf):
            return wide
        master, ulp = by_path[names(path)], 2 * rounding_error(abs(wide), leaf.dtype)
        return jnp.where(abs(master - wide) <= ulp, master, wide)

    return replace_points(params, points, ([exact(*a) for a in leaves[p.span]] for p in points))


def follow_masters(
    points: Sequence[Layout], params: Tree, wide: Tree, updates: Tree, masters: Tree
) -> tuple[Tree, Tree]:
    """From the updates of `with_masters(...)`, those of the parameters, and the new masters."""
    leaves, ends, moves = map(jax.tree.leaves, (params, wide, updates))
    after = functools.cache(lambda: optax.apply_updates(wide, updates))
    for layout in points:
        span = layout.span
        if any(map(_is_half, leaves[span])):
            layout = layout if layout.source is None else layout.at(after())
            stored, x, move = (layout.read(arrays[span]) for arrays in (leaves, ends, moves))
            largest = min(float(jnp.finfo(a.dtype).max) for a in leaves[span]) / 2
            [y] = unless_overflow(layout.manifold, move, [tree.add(x, move)], [x], largest)
            y = layout.reachable(stored, y, leaves[span])
            ends[span], moves[span] = layout.write(y), layout.updates(stored, y)

    by_path = {names(leaf.path): end for leaf, end in zip(named_leaves(params), ends)}
    new = [by_path[names(path)].astype(old.dtype) for path, old in named_leaves(masters)]
    like = lambda old, leaves: jax.tree.unflatten(jax.tree.structure(old), leaves)
    return like(updates, moves), like(masters, new)


def _is_half(leaf: Any) -> bool:
    return is_half(jnp.result_type(leaf))
