"""On an accelerator, points that are alike step together, so that more layers add no kernels.

A CPU gains nothing by that.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax

from riemax._core import tree
from riemax._core.tree import Tree
from riemax._jax.control import by_platform
from riemax.optim._layout import Layout


def map_points(fn: Callable[..., Tree], points: Sequence[Layout], *inputs: Sequence[Tree]) -> list:
    """`list(map(fn, points, *inputs))`, with one call for the points of a manifold and shape."""
    arguments = list(zip(*inputs))
    groups: dict[Any, list[int]] = {}
    for index, (layout, given) in enumerate(zip(points, arguments)):
        types = tuple(map(jax.typeof, jax.tree.leaves(given)))
        groups.setdefault((layout.manifold, layout.views, types), []).append(index)

    results: dict[int, Tree] = {}
    for members in groups.values():
        step = functools.partial(fn, points[members[0]])
        results.update(zip(members, _map_alike(step, [arguments[index] for index in members])))
    return [results[index] for index in range(len(points))]


def _map_alike(step: Callable[..., Tree], arguments: list[Tree]) -> list[Tree]:
    one_by_one = lambda arguments: [step(*given) for given in arguments]
    together = lambda arguments: tree.unstack(jax.vmap(step)(*tree.stack(*arguments)))
    if len(arguments) == 1:
        return one_by_one(arguments)
    return by_platform(one_by_one, together, arguments)
