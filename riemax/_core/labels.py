"""pandas matches entries by their labels, and JAX by their positions. This makes the two agree."""

from typing import Any

import jax

from riemax._core.arrays import is_instance
from riemax._core.tree import Tree


def align(values: Tree) -> Tree:
    """The same, with each axis of a frame or series in the order of the first with its labels."""
    is_labelled = lambda leaf: is_instance(leaf, "pandas", "DataFrame", "Series")
    if not any(map(is_labelled, jax.tree.leaves(values))):
        return values
    known: list[Any] = []

    def in_known_order(table: Any) -> Any:
        for axis, labels in enumerate(table.axes):
            first = next((old for old in known if _are_related(old, labels)), None)
            if first is None:
                known.append(labels)
            elif not first.equals(labels):
                if not (first.is_unique and first.isin(labels).all()):
                    raise ValueError(
                        "two axes of pandas objects share only some labels, or repeat them in "
                        "different orders, so their entries cannot be matched; align them, or call "
                        ".to_numpy() to match by position"
                    )
                table = table.reindex(first, axis=axis)
        return table

    return jax.tree.map(lambda leaf: in_known_order(leaf) if is_labelled(leaf) else leaf, values)


def _are_related(first: Any, second: Any) -> bool:
    return (
        len(first) == len(second) and first.nlevels == second.nlevels and first.isin(second).any()
    )
