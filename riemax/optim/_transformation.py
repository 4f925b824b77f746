"""What every optimizer here does around its step: checks, conventions and master weights."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.tree_util import keystr

from riemax._core import tree
from riemax._core.arrays import is_instance, make_readable
from riemax._core.tree import Tree
from riemax._jax.compilation import with_promotion
from riemax.manifolds._calls.half import is_half, rounding_error, widen
from riemax.optim._assign import ManifoldSpec, assign, check_spec, describe, named_leaves, names
from riemax.optim._groups import map_points
from riemax.optim._layout import Layout, layouts, replace_points
from riemax.optim._learned import count_the_carry

Init = Callable[[list[Layout], Tree], optax.OptState]
Update = Callable[..., tuple[Tree, optax.OptState]]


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


def transformation(
    spec: ManifoldSpec, start: Init, step: Update
) -> optax.GradientTransformationExtraArgs:
    """An optimizer from `start(points, params)` and `step(points, grads, state, params, **extra)`.

    Those get the points, and their gradients, in float32 or more.
    """
    check_spec(spec)

    @with_promotion
    def init(params: Tree) -> optax.OptState:
        params = make_readable("params", params)
        points, (leaves, structure) = layouts(spec, params), jax.tree.flatten(params)
        unchecked = [layout for layout in points if not layout.check(leaves[layout.span])]
        wide = _at_points(points, lambda layout: widen(leaves[layout.span]), params)
        state = _nan_unless_near(unchecked, leaves, start(points, wide))

        half = [i for i in _indices(points) if is_half(jnp.result_type(leaves[i]))]
        master = lambda i: jnp.asarray(leaves[i], "float32") if i in half else optax.MaskedNode()
        masters = jax.tree.unflatten(structure, map(master, range(len(leaves))))
        return MasterWeights(state, masters) if half else state

    @with_promotion
    def update(
        grads: Tree, state: optax.OptState, params: Tree = None, **extra: Any
    ) -> tuple[Tree, optax.OptState]:
        grads, params = _as_dense(grads), make_readable("params", params)
        _check_arguments(spec, grads, params)
        points = [] if params is None else layouts(spec, params)
        inner, masters = state if isinstance(state, MasterWeights) else (state, None)
        leaves, given = jax.tree.leaves(params), jax.tree.leaves(grads)
        wide = _with_masters(points, params, masters)
        xs = jax.tree.leaves(wide)

        grads = _at_points(points, lambda p: tree.cast_like(given[p.span], xs[p.span]), grads)
        grads = count_the_carry(points, wide, grads)
        if any(jnp.iscomplexobj(xs[i]) for i in _indices(points)):
            grads = jax.tree.map(lambda g: g.conj() if jnp.iscomplexobj(g) else g, grads)
        updates, inner = step(points, grads, inner, wide, **extra)
        has_moments = any(map(_is_inexact, jax.tree.leaves(inner)))
        if not has_moments:  # `init` had nowhere to mark a start that is off the manifold.
            updates = _nan_unless_near(points, xs, updates)

        moves, ends = jax.tree.leaves(updates), list(xs)
        for layout in points:
            span = layout.span
            if any(is_half(jnp.result_type(leaf)) for leaf in leaves[span]):
                after = layout.at(optax.apply_updates(wide, updates))
                ends[span], moves[span] = after.in_half(leaves[span], xs[span], moves[span])
            # optax's wrappers count on the types that its own updates have.
            dtype = lambda g, x: (
                jnp.result_type(g, x) if has_moments or jnp.iscomplexobj(x) else g.dtype
            )
            moves[span] = map(jnp.asarray, moves[span], map(dtype, given[span], leaves[span]))
        updates = jax.tree.unflatten(jax.tree.structure(updates), moves)
        if masters is None:
            return updates, inner
        by_path = {names(leaf.path): end for leaf, end in zip(named_leaves(params), ends)}
        new = [by_path[names(path)].astype(old.dtype) for path, old in named_leaves(masters)]
        return updates, MasterWeights(inner, jax.tree.unflatten(jax.tree.structure(masters), new))

    return optax.GradientTransformationExtraArgs(init, update)


def _indices(points: Sequence[Layout]) -> list[int]:
    return [i for layout in points for i in range(layout.span.start, layout.span.stop)]


def _at_points(points: Sequence[Layout], arrays: Callable[[Layout], Any], like: Tree) -> Tree:
    return replace_points(like, points, map(arrays, points))


def _with_masters(points: Sequence[Layout], params: Tree, masters: Tree) -> Tree:
    """An entry that is no rounding of its master has been changed by someone else, and stands."""
    leaves, by_path = named_leaves(params), {names(path): a for path, a in named_leaves(masters)}

    def exact(path: Any, leaf: Array) -> Array:
        wide = widen(jnp.asarray(leaf))
        if names(path) not in by_path or wide.dtype == jnp.result_type(leaf):
            return wide
        master = by_path[names(path)]
        return jnp.where(
            abs(master - wide) <= 2 * rounding_error(abs(wide), leaf.dtype), master, wide
        )

    return _at_points(points, lambda layout: [exact(*leaf) for leaf in leaves[layout.span]], params)


def _nan_unless_near(points: Sequence[Layout], leaves: Sequence[Array], result: Tree) -> Tree:
    if not points:
        return result
    near = jnp.array(map_points(Layout.is_near, points, [leaves[p.span] for p in points])).all()
    return jax.tree.map(lambda a: jnp.where(near, a, jnp.nan) if _is_inexact(a) else a, result)


def _is_inexact(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)


def _as_dense(grads: Tree) -> Tree:
    """Gradients as arrays that JAX can add to the moments: a sparse one is filled in."""
    is_sparse = lambda node: is_instance(node, "jax.experimental.sparse", "JAXSparse")
    fill = lambda leaf: leaf.todense() if is_sparse(leaf) else leaf
    return make_readable("grads", jax.tree.map(fill, grads, is_leaf=is_sparse))


def _check_arguments(spec: ManifoldSpec, grads: Tree, params: Tree) -> None:
    if params is None:
        for leaf, entry in zip(named_leaves(grads), assign(spec, grads)):
            if entry is not None:
                raise ValueError(
                    f"{describe(leaf.path)} lies on a manifold, so update needs params: "
                    "update(grads, state, params)"
                )
        return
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
