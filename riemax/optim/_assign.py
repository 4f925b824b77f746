"""Which manifold each parameter lies on.

Trees are matched by the names along their paths, not by their container types, so that plain
dictionaries can describe a Flax state or an Equinox module.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeGuard

import jax
from jax.tree_util import KeyPath, keystr

from riemax._core.checks import check_type
from riemax._core.tree import Tree
from riemax.manifolds import Manifold
from riemax.optim._axes import Axes

# A manifold that is being trained is given as a function of the parameters.
Source: TypeAlias = Callable[[Tree], Manifold]
Entry: TypeAlias = Manifold | Axes | Source | None
ManifoldSpec: TypeAlias = Manifold | Callable[[KeyPath, Any], Entry] | Tree


class Leaf(NamedTuple):
    path: KeyPath
    value: Any


def check_spec(spec: ManifoldSpec) -> None:
    if not _is_function(spec):
        for path, entry in named_leaves(spec, _is_entry):
            _check_entry(f"manifold{keystr(path)}", entry)


def assign(spec: ManifoldSpec, params: Tree) -> list[Entry]:
    """The manifold of each leaf of the parameters."""
    leaves = named_leaves(params)
    if _is_function(spec):
        return [
            _check_entry(f"the manifold of {describe(path)}", spec(path, value))
            for path, value in leaves
        ]

    entries = named_leaves(spec, _is_entry)
    present = {prefix for path, _ in named_leaves(params, _is_absent) for prefix in _prefixes(path)}
    absent = {names(path) for path, value in named_leaves(params, _is_absent) if _is_absent(value)}
    for path, _ in entries:
        if names(path) not in present and absent.isdisjoint(_prefixes(path)):
            raise ValueError(
                f"manifold{keystr(path)} matches no parameter: there is no {describe(path)}"
            )

    table = {names(path): entry for path, entry in entries}

    def look_up(path: KeyPath) -> Entry:
        for prefix in _prefixes(path):
            if prefix in table:
                return table[prefix]
        raise ValueError(
            f"manifold has no entry for {describe(path)}: give it a manifold, "
            "or None to leave it free"
        )

    return [look_up(path) for path, _ in leaves]


def resolve(source: Source, params: Tree) -> Manifold:
    manifold = source(unbox(params))
    check_type("the result of a function of the parameters", manifold, Manifold, "a manifold")
    return manifold


def named_leaves(tree: Tree, is_leaf: Callable[[Any], bool] = lambda _: False) -> list[Leaf]:
    """The leaves, with paths that skip Flax's boxes. NNX shows those to `init` alone."""
    leaves = []
    for path, node in jax.tree.leaves_with_path(tree, lambda node: _is_box(node) or is_leaf(node)):
        if _is_box(node):
            leaves += [
                Leaf(path + inner[1:], value)
                for inner, value in jax.tree.leaves_with_path(node, is_leaf)
            ]
        else:
            leaves.append(Leaf(path, node))
    return leaves


def unbox(tree: Tree) -> Tree:
    """The tree without Flax's boxes, and so without the sharding that they declare."""
    content = lambda box: jax.tree.leaves(box, lambda node: node is not box)[0]
    return jax.tree.map(
        lambda node: content(node) if _is_box(node) else node, tree, is_leaf=_is_box
    )


def names(path: KeyPath) -> tuple[str, ...]:
    return tuple(keystr((key,), simple=True) for key in path)


def describe(path: KeyPath) -> str:
    return f"params{keystr(path)}"


def _prefixes(path: KeyPath) -> list[tuple[str, ...]]:
    full = names(path)
    return [full[:length] for length in range(len(full) + 1)]


def _check_entry(name: str, entry: Any) -> Entry:
    if not isinstance(entry, Axes | None) and not (callable(entry) and not isinstance(entry, type)):
        check_type(name, entry, Manifold, "a manifold such as rx.Stiefel(8, 3), or None")
    return entry


def _is_function(spec: ManifoldSpec) -> TypeGuard[Callable[..., Any]]:
    # An Equinox module of manifolds is callable too, but is no leaf.
    return callable(spec) and not isinstance(spec, type) and jax.tree_util.all_leaves([spec])


def _is_entry(node: Any) -> bool:
    return node is None or isinstance(node, Manifold)


def _is_absent(node: Any) -> bool:
    """Whether the node stands for parameters that `optax.masked` or the like took out."""
    if isinstance(node, dict | list):
        return False
    structure: Any = jax.tree.structure(node)
    return structure.num_nodes == 1 and structure.num_leaves == 0


def _is_box(node: Any) -> bool:
    """Whether the node is Flax's wrapper of one parameter. Asking by name spares the import."""
    kinds = type(node).__mro__
    return any(
        kind.__name__ in ("Variable", "AxisMetadata") and kind.__module__.startswith("flax.")
        for kind in kinds
    )
