"""Sums along many short rows, as in a model of low rank. On a CPU, XLA is slow at them."""

import math

import jax.numpy as jnp
from jax import Array

from riemax._jax.closure.operations import Operation
from riemax._jax.control import by_platform

_LONGEST_ROW = 8  # XLA's library takes a vector register for each row, however short.
_LEAST_ROWS = 2**12  # Fewer are summed by XLA's own loops.


def sums_short_rows(operation: Operation) -> bool:
    if operation.name != "reduce_sum":
        return False
    (terms,) = operation.inputs
    along_rows = tuple(operation.parameters["axes"]) == (terms.ndim - 1,)
    if not along_rows or terms.dtype not in (jnp.float32, jnp.float64):
        return False
    return terms.shape[-1] <= _LONGEST_ROW and math.prod(terms.shape[:-1]) >= _LEAST_ROWS


def row_sums(terms: Array) -> Array:
    by_product = lambda a: jnp.matmul(a, jnp.ones(a.shape[-1], a.dtype), precision="highest")
    return by_platform(by_product, lambda a: a.sum(-1), terms)
