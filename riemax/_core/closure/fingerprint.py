"""Whether two traced programs do the same computation.

JAX compares jaxprs by identity, and has no public way to compare their contents. This reads the
attributes that its guide to jaxprs documents. Whatever is not understood counts as different, which
costs a compilation and never gives a wrong program.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
from jax.extend import core


class Identity:
    """Compares by identity, and keeps its object alive so that the identity stays taken."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.value is other.value


def fingerprint(closed_jaxpr: Any) -> Hashable:
    """The operations of a jaxpr and the types of its inputs, but not its constants' values."""
    jaxpr = getattr(closed_jaxpr, "jaxpr", closed_jaxpr)
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    results = [variable for equation in jaxpr.eqns for variable in equation.outvars]
    numbers = {variable: i for i, variable in enumerate(inputs + results)}

    def name(operand: Any) -> Hashable:
        if isinstance(operand, core.Literal):
            return operand.aval, np.asarray(operand.val).tobytes()
        return numbers[operand]

    def operation(equation: Any) -> Hashable:
        parameters = _parameter(tuple(equation.params.items()))
        return equation.primitive, tuple(map(name, equation.invars)), parameters

    types = tuple(variable.aval for variable in inputs)
    return types, tuple(map(operation, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


def _parameter(value: Any) -> Hashable:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return fingerprint(value), tuple(map(Identity, getattr(value, "consts", ())))
    if isinstance(value, tuple | list):
        return tuple(map(_parameter, value))
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return value
