"""`jax.jit` for riemax's own code, which must work on any mesh and in any of JAX's modes."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax import Array

from riemax._core.checks import is_traced
from riemax._core.tree import Tree
from riemax._jax.closure.tracing import Closure, users_precision
from riemax._jax.meshes.explicit import explicit_mesh, with_auto_axes
from riemax._jax.meshes.manual import on_each_device, vary, varying_axes
from riemax._jax.programs import OPERATIONS, SOLVES, Programs

F = TypeVar("F", bound=Callable[..., Any])


def with_promotion(fn: F) -> F:
    """Let `fn` broadcast and promote as JAX does by default.

    The stricter modes are checks on a user's code. They still apply to a cost, which is traced
    before riemax's own code runs.
    """

    @functools.wraps(fn)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return fn(*args, **kwargs)

    return cast(F, wrapped)


def precise(fn: F) -> F:
    """Also give every product in `fn` full precision. GPUs otherwise round factors to 10 bits."""

    @functools.wraps(fn)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return fn(*args, **kwargs)

    return with_promotion(cast(F, wrapped))


def jit(
    fn: F,
    static_argnames: tuple[str, ...] = (),
    options: Any = None,
    programs: Programs = OPERATIONS,
) -> F:
    """`jax.jit`, with the types of a mesh set aside and the default rules of promotion."""

    @functools.wraps(fn)
    def without_types(*args: Any, **kwargs: Any) -> Any:
        inputs = args, kwargs
        leaves, structure = jax.tree.flatten(_vary_together(inputs))

        def call(arrays: list[Array]) -> Tree:
            remaining = iter(arrays)
            filled = [next(remaining) if isinstance(leaf, Array) else leaf for leaf in leaves]
            args, kwargs = jax.tree.unflatten(structure, filled)
            with users_precision():  # JAX traces a user's derivative rules only now.
                return fn(*args, **kwargs)

        on_devices = lambda arrays: on_each_device(call, arrays, _result_axes(inputs))
        return with_auto_axes(on_devices, [leaf for leaf in leaves if isinstance(leaf, Array)])

    settings = {"static_argnames": static_argnames, "compiler_options": options}
    return cast(F, programs.jit(with_promotion(without_types), **settings))


def compiled(fn: F, static_argnames: tuple[str, ...] = ()) -> F:
    """`jit` of `precise(fn)`."""
    return jit(precise(fn), static_argnames)


def on_any_mesh(fn: F) -> F:
    """Compile `fn` by `jit` if an array among its arguments is on a mesh. Otherwise call it."""

    @functools.wraps(fn)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, Array)}
        is_explicit = lambda array: jax.typeof(array).sharding.mesh.explicit_axes
        if not (any(map(is_explicit, arrays.values())) or varying_axes(arrays)):
            return fn(*args, **kwargs)

        def call(arrays: dict[int, Array]) -> Tree:
            filled = [arrays.get(i, leaf) for i, leaf in enumerate(leaves)]
            args, kwargs = jax.tree.unflatten(structure, filled)
            return fn(*args, **kwargs)

        return jit(call, programs=SOLVES)(arrays)

    return cast(F, wrapped)


def on_mesh_of(x: Tree, *others: Tree) -> Tree:
    """x, on the mesh of the other inputs of a batched solve. Functions are traced for its type."""
    traced = [leaf for leaf in jax.tree.leaves(others) if is_traced(leaf)]
    return x if not traced or explicit_mesh(traced) is None else _first(x, traced)


@functools.partial(jax.jit, keep_unused=True)  # Only the others say which devices the mesh has.
@jit
def _first(x: Tree, others: Tree) -> Tree:
    return x


def _is_closure(node: Any) -> bool:
    return isinstance(node, Closure)


def _result_axes(inputs: Tree) -> frozenset[Any]:
    """A closure counts by its result: its arrays may vary, and it may sum over the devices."""
    if not varying_axes(inputs):
        return frozenset()
    nodes = jax.tree.leaves(inputs, _is_closure)
    of_closures = [node.varying_axes for node in nodes if _is_closure(node)]
    return varying_axes([node for node in nodes if not _is_closure(node)]).union(*of_closures)


def _vary_together(inputs: Tree) -> Tree:
    """Give each device its own copy of whatever they share."""
    axes = _result_axes(inputs)

    def copy(node: Any) -> Any:
        if _is_closure(node):  # Along its own axes, it makes its own copies.
            return jax.tree.map(lambda array: vary(array, axes - node.varying_axes), node)
        return vary(node, axes) if isinstance(node, Array) else node

    return jax.tree.map(copy, inputs, is_leaf=_is_closure) if axes else inputs
