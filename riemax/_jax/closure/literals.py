"""The numbers that are written into a traced program, as inputs of it.

A trace cannot tell a constant of a formula from a Python variable that the next call will change.
As inputs, neither needs a new compilation.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend import core

from riemax._jax.closure.operations import Place


def find_literals(jaxpr: Any) -> dict[Place, np.ndarray]:
    """Those outside loops, branches and compiled functions."""
    return {
        (i, j): np.asarray(operand.val, getattr(operand.aval, "dtype", None))
        for i, equation in enumerate(jaxpr.eqns)
        for j, operand in enumerate(equation.invars)
        if isinstance(operand, core.Literal) and _is_datum(operand, equation, j)
    }


def _is_datum(literal: Any, equation: Any, position: int) -> bool:
    """An integer is an index or a size. A power such as 2.0 or 0.5 compiles to faster code."""
    if not jnp.issubdtype(literal.aval.dtype, jnp.inexact):
        return False
    is_power = equation.primitive.name == "pow" and position == 1
    return not (is_power and np.all(np.isin(literal.val, (-1, 0.5, 1, 2, 3))))
