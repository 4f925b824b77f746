"""Points that are alike take their step together, so that more layers add no more kernels."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax

from riemax._core import tree
from riemax._core.tree import Tree
from riemax.optim._layout import Layout


def map_points(fn: Callable[..., Tree], points: Sequence[Layout], *inputs: Sequence[Tree]) -> list:
    """`list(map(fn, points, *inputs))`, with one call for the points of a manifold and shape."""
    arguments = list(zip(*inputs))
    groups: dict[Any, list[int]] = {}
    for index, (layout, given) in enumerate(zip(points, arguments)):
        types = tuple(map(jax.typeof, jax.tree.leaves(given)))
        groups.setdefault((layout.manifold, layout.views, types), []).append(index)

    results = {}
    for members in groups.values():
        step = functools.partial(fn, points[members[0]])
        if len(members) == 1:
            results[members[0]] = step(*arguments[members[0]])
        else:
            stacked = jax.vmap(step)(*tree.stack(*(arguments[index] for index in members)))
            results.update(zip(members, tree.unstack(stacked)))
    return [results[index] for index in range(len(points))]
