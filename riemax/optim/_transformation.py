"""What every optimizer here does around its step: checks, conventions and precision."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.tree_util import keystr

from riemax._core import tree
from riemax._core.arrays import is_instance, make_readable
from riemax._core.tree import Tree
from riemax._jax.compilation import with_promotion
from riemax.optim._assign import ManifoldSpec, assign, check_spec, describe, named_leaves, names
from riemax.optim._groups import map_points
from riemax.optim._layout import Layout, layouts, replace_points
from riemax.optim._learned import count_the_carry
from riemax.optim._masters import MasterWeights, first_masters, follow_masters, with_masters

Init = Callable[[list[Layout], Tree], optax.OptState]
Update = Callable[..., tuple[Tree, optax.OptState]]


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
        points, leaves = layouts(spec, params), jax.tree.leaves(params)
        unchecked = [layout for layout in points if not layout.check(leaves[layout.span])]
        state = start(points, with_masters(points, params, None))
        state, masters = _nan_unless_near(unchecked, leaves, state), first_masters(points, params)
        return state if masters is None else MasterWeights(state, masters)

    @with_promotion
    def update(
        grads: Tree, state: optax.OptState, params: Tree = None, **extra: Any
    ) -> tuple[Tree, optax.OptState]:
        grads, params = _as_dense(grads), make_readable("params", params)
        _check_arguments(spec, grads, params)
        points = [] if params is None else layouts(spec, params)
        state, masters = state if isinstance(state, MasterWeights) else (state, None)
        wide = with_masters(points, params, masters)

        updates, state = step(
            points, _euclidean_gradient(points, wide, grads), state, wide, **extra
        )
        has_moments = any(map(_is_inexact, jax.tree.leaves(state)))
        if not has_moments:  # `init` had nowhere to mark a start that is off the manifold.
            updates = _nan_unless_near(points, jax.tree.leaves(wide), updates)
        updates, masters = follow_masters(points, params, wide, updates, masters)

        def in_type_of_optax(update: Array, g: Array, x: Array) -> Array:
            """Its wrappers count on that: the gradient's type, widened by that of any moments."""
            promotes = has_moments or jnp.iscomplexobj(x)
            return update.astype(jnp.result_type(g, x) if promotes else jnp.result_type(g))

        updates = _at_points(in_type_of_optax, points, updates, grads, params)
        return updates, state if masters is None else MasterWeights(state, masters)

    return optax.GradientTransformationExtraArgs(init, update)


def _at_points(fn: Callable[..., Array], points: Sequence[Layout], *trees: Tree) -> Tree:
    """The first tree, with `fn` of the leaves of all in place of those of the points."""
    leaves = list(map(jax.tree.leaves, trees))
    parts = (map(fn, *(arrays[layout.span] for arrays in leaves)) for layout in points)
    return replace_points(trees[0], points, parts)


def _euclidean_gradient(points: Sequence[Layout], params: Tree, grads: Tree) -> Tree:
    """From what `jax.grad` gives. Without a complex point, optax's convention stands."""
    grads = count_the_carry(points, params, _at_points(tree.cast_like, points, grads, params))
    leaves = jax.tree.leaves(params)
    if not any(jnp.iscomplexobj(a) for layout in points for a in leaves[layout.span]):
        return grads
    return jax.tree.map(lambda g: g.conj() if jnp.iscomplexobj(g) else g, grads)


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
