"""pandas matches entries by their labels, and JAX by their positions. This makes the two agree."""

from typing import Any

import jax

from riemax._core.arrays import is_instance
from riemax._core.tree import Tree


def align(values: Tree) -> Tree:
    """The same, with the rows of each frame or series in the order of the first with its labels.

    Likewise for the columns of frames. Raises if there is no one way to match the entries.
    """
    leaves, structure = jax.tree.flatten(values)
    is_table = lambda leaf: is_instance(leaf, "pandas", "DataFrame", "Series")
    tables = {i: leaf for i, leaf in enumerate(leaves) if is_table(leaf)}
    if not tables:
        return values
    unlabelled = {n for a in leaves if not is_table(a) for n in getattr(a, "shape", None) or ()}

    for axis in (0, 1):
        earlier: list[Any] = []
        for i, table in tables.items():
            if axis < table.ndim:
                tables[i] = _in_earlier_order(table, axis, earlier, unlabelled)
                earlier.append(tables[i].axes[axis])
    _compare_rows_with_columns(list(tables.values()))
    return jax.tree.unflatten(structure, [tables.get(i, leaf) for i, leaf in enumerate(leaves)])


def _in_earlier_order(table: Any, axis: int, earlier: list[Any], unlabelled: set[int]) -> Any:
    labels = table.axes[axis]
    if any(map(labels.equals, earlier)):
        return table
    for first in earlier:
        if _is_reordering(first, labels):
            if not first.is_unique:
                raise _ambiguous("repeat labels in different orders")
            if len(labels) in unlabelled:
                raise _ambiguous("differ in their order, and an array of that length has no labels")
            return table.reindex(first, axis=axis)
        if axis == 0 and _is_comparable(first, labels) and first.isin(labels).any():
            raise _ambiguous("share only some labels")
    return table


def _compare_rows_with_columns(tables: list[Any]) -> None:
    """As in `frame @ series`, or in a symmetric matrix. Integers may be mere positions."""
    for frame in (table for table in tables if table.ndim == 2):
        for other in tables:
            is_by_chance = other.index.equals(frame.index) and frame.columns.dtype.kind in "iu"
            if not is_by_chance and _is_reordering(frame.columns, other.index):
                raise _ambiguous("hold the same labels in different orders, as rows and as columns")


def _is_comparable(first: Any, second: Any) -> bool:
    return len(first) == len(second) and first.nlevels == second.nlevels


def _is_reordering(first: Any, second: Any) -> bool:
    same_labels = _is_comparable(first, second) and set(first) == set(second)
    return same_labels and not first.equals(second)


def _ambiguous(fault: str) -> ValueError:
    return ValueError(
        f"two axes of pandas objects {fault}, so their entries cannot be matched; "
        "align them, or call .to_numpy() to match by position"
    )
