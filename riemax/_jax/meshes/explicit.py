"""Leave the sharding over `Explicit` axes to the compiler, for the length of a function."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.sharding import AxisType, PartitionSpec, get_abstract_mesh, reshard, use_abstract_mesh

from riemax._core.tree import Tree
from riemax._jax.derivatives import sealed


def explicit_mesh(*trees: Tree) -> Any:
    """The mesh in force, or else that of the arrays. `None` unless it has an explicit axis."""
    if not get_abstract_mesh().empty:
        return get_abstract_mesh() if get_abstract_mesh().explicit_axes else None
    arrays = (leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, Array))
    meshes = (jax.typeof(array).sharding.mesh for array in arrays)
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def onto_mesh(arrays: Tree) -> Tree:
    """Traced arrays, with those that are on no mesh copied to every device of the one in force."""
    place = lambda a: reshard(a, PartitionSpec()) if jax.typeof(a).sharding.mesh.empty else a
    return arrays if explicit_mesh() is None else jax.tree.map(place, arrays)


def with_auto_axes(fn: Callable[[list[Array]], Tree], arrays: list[Array]) -> Tree:
    """`fn(arrays)`, with every explicit axis made automatic.

    A result is split like the first of the arrays that has its shape, and is otherwise whole.
    """
    mesh = explicit_mesh(arrays)
    if mesh is None:
        return fn(arrays)
    specs = {array.shape: jax.typeof(array).sharding.spec for array in reversed(arrays)}
    place = lambda result: reshard(result, specs.get(jax.numpy.shape(result), PartitionSpec()))

    automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
    with use_abstract_mesh(automatic):
        results = fn(reshard(arrays, PartitionSpec()))
    with use_abstract_mesh(mesh):
        return jax.tree.map(place, results)


def with_explicit_axes(
    fn: Callable[[list[Array]], Tree], arrays: list[Array], mesh: Any, types: Sequence[Any]
) -> Tree:
    """The way back: call a function that was traced on this mesh, for arrays of these types."""
    current = get_abstract_mesh()
    if mesh.empty and current.auto_axes:  # None of fn's own inputs was on the mesh.
        mesh = current.update_axis_types(dict.fromkeys(current.auto_axes, AxisType.Explicit))
    if set(mesh.explicit_axes).isdisjoint(current.auto_axes):
        return fn(arrays)

    def there_and_back(arrays: list[Array]) -> Tree:
        with use_abstract_mesh(mesh):
            results = fn(reshard(arrays, [kind.sharding.spec for kind in types]))
        return reshard(results, PartitionSpec())

    return sealed(there_and_back)(arrays)
