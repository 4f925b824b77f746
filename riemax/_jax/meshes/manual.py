"""Inside `shard_map`, set aside the note of which mesh axes an array varies over.

That is sound in code that does not communicate: there each device computes on its own, whatever the
types say. JAX's `pcast` can only add axes, and its transpose sums over devices. `retype` changes
the type alone, in either direction, and so does its transpose.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from riemax._core.tree import Tree
from riemax._jax.derivatives import sealed

Axes = frozenset[Any]
NOWHERE: Axes = frozenset()


def axes_of_type(kind: Any) -> Axes:
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def varying_axes(*trees: Tree) -> Axes:
    """The axes over which any of the arrays varies."""
    arrays = (leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.core.Tracer))
    return NOWHERE.union(*(axes_of_type(jax.typeof(array)) for array in arrays))


def vary(array: Array, axes: Axes) -> Array:
    """A copy for each device along the axes. The derivatives in the copies add up."""
    missing = tuple(axes - varying_axes(array))
    if not missing:
        return array
    if hasattr(lax, "pcast"):
        return lax.pcast(array, missing, to="varying")
    return vars(lax)["pvary"](array, missing)


def retype(array: Array, axes: Axes) -> Array:
    """The same values on each device, declared to vary over exactly these axes."""
    return array if varying_axes(array) == axes else _retype.bind(array, axes=axes)


def on_each_device(fn: Callable[[list[Array]], Tree], arrays: list[Array], axes: Axes) -> Tree:
    """`fn(arrays)`, where fn sees no array vary. Its results vary over the axes."""
    results = fn([retype(array, NOWHERE) for array in arrays])
    return jax.tree.map(lambda result: retype(result, axes), results)


def with_varying_types(
    fn: Callable[[list[Array]], Tree], arrays: list[Array], types: Sequence[Any]
) -> Tree:
    """The way back: call a function that was traced for arrays of these types."""
    wanted = [axes_of_type(kind) for kind in types]
    if not any(wanted):
        return fn(arrays)
    if varying_axes(arrays):  # Their types have not been set aside.
        return fn(list(map(vary, arrays, wanted)))

    def there_and_back(arrays: list[Array]) -> Tree:
        results = fn(list(map(retype, arrays, wanted)))
        return jax.tree.map(lambda result: retype(result, NOWHERE), results)

    return sealed(there_and_back)(arrays)


def _result_type(kind: Any, *, axes: Axes) -> Any:
    if kind.sharding.mesh.empty:  # A constant.
        kind = kind.update(sharding=kind.sharding.update(mesh=jax.sharding.get_abstract_mesh()))
    if hasattr(kind, "manual_axis_type"):
        return kind.update(manual_axis_type=kind.manual_axis_type.update(varying=axes))
    return kind.update(vma=axes)


def _transpose(cotangent: Array, operand: Any, *, axes: Axes) -> list[Array]:
    return [retype(cotangent, axes_of_type(operand.aval))]


_retype = Primitive("riemax_retype")
_retype.def_abstract_eval(_result_type)
ad.deflinear2(_retype, _transpose)
batching.defvectorized(_retype)
mlir.register_lowering(_retype, lambda context, operand, *, axes: [operand])
