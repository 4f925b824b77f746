"""Whether two traced programs do the same computation.

JAX compares jaxprs by identity, and has no public way to compare their contents. This reads the
attributes that its guide to jaxprs documents. Whatever is not understood counts as different, which
costs a compilation and never gives a wrong program.
"""

import hashlib
import weakref
from collections.abc import Collection, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from riemax._jax.closure.operations import bind

_WITH_RULES = ("custom_jvp_call", "custom_vjp_call")
_ORDERS = 3  # The derivative of a solution needs no higher one of the cost.


class Identity:
    """Compares by identity, and keeps its object alive so that the identity stays taken."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.value is other.value


def fingerprint(closed_jaxpr: Any, except_for: Collection[tuple[int, int]] = ()) -> Hashable:
    """The operations of a jaxpr and the types of its inputs, but not its constants' values.

    Nor those of the literals that it is asked to except, by their equation and operand.
    """
    return _of_program(closed_jaxpr, (), except_for)


def whole_fingerprint(closed_jaxpr: Any, within: tuple[Hashable, ...] | None = ()) -> Hashable:
    """With the values of the constants."""
    return _of_program(closed_jaxpr, within), *map(_of_array, getattr(closed_jaxpr, "consts", ()))


def _of_array(array: Any) -> Hashable:
    if isinstance(array, jax.core.Tracer) or not getattr(array, "is_fully_addressable", True):
        return Identity(array)
    if jax.dtypes.issubdtype(jnp.result_type(array), jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return hashlib.blake2b(np.asarray(array).tobytes()).digest()


def _of_program(
    closed_jaxpr: Any, within: tuple[Hashable, ...] | None, except_for: Collection[Any] = ()
) -> Hashable:
    """`within` has the functions whose derivative this is. If `None`, rules count by identity."""
    jaxpr = getattr(closed_jaxpr, "jaxpr", closed_jaxpr)
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    results = [variable for equation in jaxpr.eqns for variable in equation.outvars]
    numbers = {variable: i for i, variable in enumerate(inputs + results)}

    def name(operand: Any, place: Any = None) -> Hashable:
        if not isinstance(operand, core.Literal):
            return numbers[operand]
        return operand.aval, None if place in except_for else np.asarray(operand.val).tobytes()

    def operation(i: int, equation: Any) -> Hashable:
        operands = tuple(name(operand, (i, j)) for j, operand in enumerate(equation.invars))
        return equation.primitive, operands, _of_parameters(equation, within)

    operations = tuple(operation(*pair) for pair in enumerate(jaxpr.eqns))
    return tuple(v.aval for v in inputs), operations, tuple(map(name, jaxpr.outvars))


def _of_parameters(equation: Any, within: tuple[Hashable, ...] | None) -> Hashable:
    if equation.primitive.name == "jit":
        within = None  # JAX keeps the trace of a compiled function, and with it its rules.
    elif equation.primitive.name in _WITH_RULES and within is not None:
        # Each trace makes new rule objects. So a rule is known by the derivative that it gives.
        function = whole_fingerprint(equation.params["call_jaxpr"], within)
        if function in within or len(within) == _ORDERS:
            return function
        if (derivative := _derivative(equation)) is not None:
            return function, whole_fingerprint(derivative, (*within, function))
    return _of_value(tuple(equation.params.items()), within)


def _derivative(equation: Any) -> Any:
    """The trace of one. `None` if the rule refuses, as it may for some of its arguments."""
    kinds = [operand.aval for operand in equation.invars]
    arguments = range(equation.params["num_consts"], len(kinds))
    places = [i for i in arguments if jnp.issubdtype(kinds[i].dtype, jnp.inexact)]

    def differentiate(*operands: Any) -> Any:
        function = lambda moving: bind(equation, *(moving.get(*p) for p in enumerate(operands)))
        moving = {i: operands[i] for i in places}
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(function, (moving,), (moving,))
        results, pull_back = jax.vjp(function, moving)
        return pull_back(results)

    try:
        return jax.make_jaxpr(differentiate)(*kinds)
    except Exception:
        return None


_of_compiled: "weakref.WeakKeyDictionary[Any, Hashable]" = weakref.WeakKeyDictionary()


def _of_value(value: Any, within: tuple[Hashable, ...] | None) -> Hashable:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        if within is not None:
            return whole_fingerprint(value, within)
        if value not in _of_compiled:
            _of_compiled[value] = whole_fingerprint(value, None)
        return _of_compiled[value]
    if isinstance(value, tuple | list):
        return tuple(_of_value(item, within) for item in value)
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return value
