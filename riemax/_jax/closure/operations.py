"""A traced program as one flat list of operations, to be read and then run in another way."""

import dataclasses
import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend import core

Place = tuple[int, int]  # Of an equation, and of an operand in it.


@dataclasses.dataclass(eq=False)
class Value:
    """An array in the program."""

    shape: tuple[int, ...]
    dtype: Any
    source: "Operation | None" = None
    readers: "list[Operation | None]" = dataclasses.field(
        default_factory=list
    )  # `None` returns it.

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclasses.dataclass(eq=False)
class Operation:
    equation: Any
    inputs: list[Value]
    outputs: list[Value]

    @property
    def name(self) -> str:
        """Of the primitive, or of the compiled function."""
        return self.parameters["name"] if _is_call(self.equation) else self.equation.primitive.name

    @property
    def parameters(self) -> dict[str, Any]:
        return self.equation.params

    def __call__(self, *arrays: Any) -> list[Any]:
        return bind(self.equation, *arrays)


def bind(equation: Any, *arrays: Any) -> list[Any]:
    """The results of an equation for these operands."""
    primitive = equation.primitive
    bound = primitive.get_bind_params(equation.params)
    functions, parameters = bound if isinstance(bound, tuple) else ((), bound)  # By release.
    with equation.ctx.manager:
        results = primitive.bind(*functions, *arrays, **parameters)
    return results if primitive.multiple_results else [results]


def evaluate(
    jaxpr: Any, inputs: list[Any], literals: dict[Place, Any] | None = None, apply: Any = bind
) -> list[Any]:
    """The inputs are the constants and then the arguments. `literals` replace the program's own."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
    read = lambda operand: operand.val if isinstance(operand, core.Literal) else known[operand]
    for i, equation in enumerate(jaxpr.eqns):
        operands = [(literals or {}).get((i, j), read(a)) for j, a in enumerate(equation.invars)]
        known.update(zip(equation.outvars, apply(equation, *operands)))
    return list(map(read, jaxpr.outvars))


def inner_jaxprs(parameters: dict[str, Any]) -> list[Any]:
    """The bodies of an equation's loops, branches and calls."""
    return [part for part in jax.tree.leaves(list(parameters.values())) if hasattr(part, "eqns")]


class Listing(NamedTuple):
    inputs: list[Value]
    constants: dict[Value, Any]
    operations: list[Operation]
    outputs: list[Value]


def list_operations(closed_jaxpr: Any, kept_whole: Collection[str] = ()) -> Listing:
    """Calls of compiled functions are replaced by their operations, unless they are kept whole."""
    constants: dict[Value, Any] = {}
    operations: list[Operation] = []

    def constant(variable: Any, array: Any) -> Value:
        constants[value := _like(variable)] = array
        return value

    def append(closed: Any, inputs: Sequence[Value]) -> list[Value]:
        jaxpr = getattr(closed, "jaxpr", closed)
        known = dict(zip(jaxpr.invars, inputs))
        known |= {name: constant(name, a) for name, a in zip(jaxpr.constvars, closed.consts)}
        read = lambda v: constant(v, v.val) if isinstance(v, core.Literal) else known[v]
        for equation in jaxpr.eqns:
            operands = list(map(read, equation.invars))
            if _is_call(equation) and equation.params["name"] not in kept_whole:
                results = append(equation.params["jaxpr"], operands)
            else:
                results = list(map(_like, equation.outvars))
                operations.append(Operation(equation, operands, results))
            known.update(zip(equation.outvars, results))
        return list(map(read, jaxpr.outvars))

    inputs = list(map(_like, getattr(closed_jaxpr, "jaxpr", closed_jaxpr).invars))
    outputs = append(closed_jaxpr, inputs)
    for operation in operations:
        for value in operation.inputs:
            value.readers.append(operation)
        for value in operation.outputs:
            value.source = operation
    for value in outputs:
        value.readers.append(None)
    return Listing(inputs, constants, operations, outputs)


def makes_integers(jaxpr: Any) -> bool:
    """Whether floats or flags can decide an index: by a cast, a sort, an `argmax` and the like."""

    def does(equation: Any) -> bool:
        kinds = lambda variables: {getattr(_like(v).dtype, "kind", None) for v in variables}
        if inner := inner_jaxprs(equation.params):
            return any(map(makes_integers, inner))
        if equation.primitive.name == "select_n":  # As in wrapping a negative index around.
            return False
        return bool(kinds(equation.invars) & {"f", "b"} and kinds(equation.outvars) & {"i", "u"})

    return any(map(does, jaxpr.eqns))


def _is_call(equation: Any) -> bool:
    return equation.primitive.name == "jit"


def _like(variable: Any) -> Value:
    return Value(getattr(variable.aval, "shape", ()), getattr(variable.aval, "dtype", None))
