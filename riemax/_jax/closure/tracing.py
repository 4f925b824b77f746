"""From a function and its arguments to a `Closure`."""

import contextlib
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from jax.sharding import get_abstract_mesh, use_abstract_mesh

from riemax._core.pytree import Pytree, static
from riemax._core.tree import Tree
from riemax._jax.closure.fingerprint import fingerprint
from riemax._jax.closure.lapack import bind_unthreaded, may_block
from riemax._jax.closure.literals import find_literals
from riemax._jax.closure.operations import evaluate
from riemax._jax.meshes.explicit import explicit_mesh, onto_mesh, with_explicit_axes
from riemax._jax.meshes.manual import NOWHERE, Axes, axes_of_type, vary, with_varying_types

Evaluate = Callable[[list[Any]], list[Any]]

# Older releases of JAX have it among their experiments.
_enable_x64: Any = vars(jax).get("enable_x64", vars(jax.experimental).get("enable_x64"))


class _Program:
    """A traced function that takes all its arrays as arguments. Equal ones are one object."""

    def __init__(self, traced: Any, literals: Any, inputs: list[Any], out_shape: Tree) -> None:
        if traced.consts or literals or may_block(traced):
            # A jaxpr keeps its constants, which may be large or traced. Make them arguments.
            jaxpr = traced.jaxpr
            run = lambda literals, inputs: evaluate(jaxpr, inputs, literals, bind_unthreaded)
            traced = jax.make_jaxpr(run)(literals, [*traced.consts, *inputs])
        self.traced, self._mesh = traced, get_abstract_mesh()
        self.out_shape = out_shape
        self.out_structure = jax.tree.structure(out_shape)
        self.varying_axes = _output_axes(traced)
        self.is_on_mesh = bool(self._mesh.explicit_axes) or any(map(axes_of_type, traced.in_avals))

    def run(self, arrays: list[Any], evaluate: Evaluate | None) -> list[Any]:
        """On a mesh, the arrays get back the types for which the function was traced."""
        traced, types = self.traced, self.traced.in_avals
        if evaluate is None:
            evaluate = lambda arrays: jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *arrays)
        on_devices = lambda arrays: with_varying_types(evaluate, arrays, types)
        return with_explicit_axes(on_devices, arrays, self._mesh, types)


def _output_axes(traced: Any) -> Axes:
    return NOWHERE.union(*map(axes_of_type, traced.out_avals))


class Closure(Pytree):
    """`x -> fn(x, *args)`, traced for one shape of x."""

    arrays: list[Any]
    program: _Program = static()

    @property
    def out_shape(self) -> Tree:
        return self.program.out_shape

    @property
    def varying_axes(self) -> Axes:
        """Inside `shard_map`, those over which the result varies."""
        return self.program.varying_axes

    @property
    def is_on_mesh(self) -> bool:
        """Whether the types of its arrays say how they are spread over devices."""
        return self.program.is_on_mesh

    @property
    def jaxpr(self) -> Any:
        """Its inputs are the arrays, and then the leaves of x."""
        return self.program.traced

    @property
    def arrays_in_use(self) -> list[Any]:
        jaxpr = self.jaxpr.jaxpr
        read = {id(operand) for equation in jaxpr.eqns for operand in equation.invars}
        return [array for array, name in zip(self.arrays, jaxpr.invars) if id(name) in read]

    def __call__(self, x: Tree, evaluate: Evaluate | None = None) -> Tree:
        """`evaluate` is another way to run the jaxpr."""
        outputs = self.program.run([*self.arrays, *jax.tree.leaves(x)], evaluate)
        return jax.tree.unflatten(self.program.out_structure, outputs)


class Settings(NamedTuple):
    """Arguments without their data: the structure, and the leaves with `None` for each datum."""

    structure: Any
    leaves: tuple[Any, ...]

    def with_data(self, data: list[Any]) -> tuple[Any, ...]:
        remaining = iter(data)
        leaves = [next(remaining) if leaf is None else leaf for leaf in self.leaves]
        return jax.tree.unflatten(self.structure, leaves)


def split_arguments(args: tuple[Any, ...]) -> tuple[list[Any], Settings]:
    """Arrays and Python floats are data, which may change without a new compilation."""
    leaves, structure = jax.tree.flatten(args)
    kinds = jax.Array | np.ndarray | np.inexact | float | complex
    data = [leaf for leaf in leaves if isinstance(leaf, kinds)]
    others = tuple(None if isinstance(leaf, kinds) else leaf for leaf in leaves)
    return data, Settings(structure, others)


# A program lives as long as a closure or a compiled function refers to it.
_programs: "weakref.WeakValueDictionary[Any, _Program]" = weakref.WeakValueDictionary()


def close(fn: Callable[..., Tree], x: Tree, args: tuple[Any, ...] = ()) -> Closure:
    """Trace a user's `fn(x, *args)`. Traces that differ only in their numbers share a program."""
    data, settings = split_arguments(args)
    return _trace(lambda data, x: fn(x, *settings.with_data(data)), data, x, _shared)


def close_once(fn: Callable[[Tree], Tree], x: Tree) -> Closure:
    """For a part of a larger program, which nothing else will share."""
    own: Any = lambda traced, inputs, out_shape: (_Program(traced, {}, inputs, out_shape), [])
    return _trace(lambda _, x: fn(x), [], x, own)


def constants_in_full(fn: Callable[..., Tree], x: Tree, args: tuple[Any, ...]) -> list[Any]:
    """The arrays that a function encloses, before JAX narrows them to 32 bits."""
    data, settings = split_arguments(args)
    call = lambda data, x: fn(x, *settings.with_data(data))
    kinds = jax.tree.map(jax.typeof, (data, x))
    # A function may insist on 32 bits, as a loop's carry does. Its data then go unseen.
    with _enable_x64(True), jax.numpy_dtype_promotion("standard"), contextlib.suppress(Exception):
        constants = jax.make_jaxpr(call)(*kinds).consts
        return [np.array(a) for a in constants if not isinstance(a, jax.Array)]
    return []


def users_precision() -> Any:
    """Full precision, unless the user has chosen. A GPU would round float32 factors to 10 bits."""
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    return jax.default_matmul_precision(chosen or "highest")


def _trace(call: Callable[..., Tree], data: list[Any], x: Tree, program_of: Any) -> Closure:
    on_mesh = lambda data, x: call(data, onto_mesh(x))  # A batch may later split x.
    with users_precision():
        traced, out_shape = jax.make_jaxpr(on_mesh, return_shape=True)(data, x)

    mesh = explicit_mesh(data, x, traced.consts)
    if mesh is not None and get_abstract_mesh().empty:
        with use_abstract_mesh(mesh):
            return _trace(call, data, x, program_of)

    # If devices that differ in their results shared x, its gradient would be their sum.
    axes, x_types = _output_axes(traced), traced.in_avals[len(data) :]
    if any(axes - axes_of_type(kind) for kind in x_types):
        varying = jax.tree.map(lambda a: vary(jnp.zeros_like(a), axes), x)
        return _trace(call, data, varying, program_of)

    program, literals = program_of(traced, [*data, *jax.tree.leaves(x)], out_shape)
    return Closure([*literals, *traced.consts, *data], program)


def _shared(traced: Any, inputs: list[Any], out_shape: Tree) -> tuple[_Program, list[Any]]:
    """The program for this trace, and the values of the literals that are its inputs."""
    mesh = get_abstract_mesh()
    literals = find_literals(traced.jaxpr) if mesh.empty else {}  # On a mesh they have its types.
    with users_precision():
        key = fingerprint(traced, literals), jax.tree.structure(out_shape), mesh
    program = _programs.get(key) or _Program(traced, literals, inputs, out_shape)
    return _programs.setdefault(key, program), list(literals.values())
