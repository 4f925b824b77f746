"""The products with a square matrix in a program, and the quadratic forms that they are part of."""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from riemax._jax.closure.operations import Operation, Value
from riemax._linalg.forms.rows import Link, Rows, ancestors, descend, sole_reader

_FULL_PRECISION = (lax.Precision.HIGHEST,) * 2  # A product that asks for less is left as it is.


class Product(NamedTuple):
    """`A Z`, where A is an input of the program, or its transpose, times some numbers."""

    operation: Operation
    matrix: list[Value]  # One dense array, or the arrays of a sparse layout.
    structure: Any  # Of a sparse layout.
    transposed: bool
    scalings: list[Link]
    operand: Rows
    result: Rows


class Form(NamedTuple):
    """A sum over the rows that is bilinear in an array B and its product with A:

    tail(join(left(B), after(A before(B))))
    """

    product: Product
    base: Rows
    left: list[Link]
    before: list[Link]
    after: list[Link]
    join: Link  # From the side of the product.
    tail: list[Link]

    @property
    def last(self) -> Operation:
        return [self.join, *self.tail][-1].operation

    @property
    def coefficients(self) -> list[Value]:
        links = *self.product.scalings, *self.left, *self.before, *self.after, *self.tail
        return [v for op, place in links for i, v in enumerate(op.inputs) if i != place]


def as_product(operation: Operation, matrices: Collection[Value]) -> Product | None:
    """If it is one with a symmetric sparse matrix, or with one of these dense ones."""
    inputs = operation.inputs
    if operation.name == "riemax_sparse_product":
        structure, rows = operation.parameters["structure"], Rows(inputs[0], 0)
        is_symmetric = jax.tree.unflatten(structure, inputs[1:])[1] is None
        if (
            is_symmetric
            and jnp.issubdtype(inputs[0].dtype, jnp.floating)
            and inputs[0].shape[0] > 1
        ):
            image = Rows(operation.outputs[0], 0)
            return Product(operation, inputs[1:], structure, False, [], rows, image)
    if operation.name != "dot_general" or operation.parameters["precision"] != _FULL_PRECISION:
        return None

    (contracted, batch), result = operation.parameters["dimension_numbers"], operation.outputs[0]
    if batch[0] or len(contracted[0]) != 1 or any(v.dtype != result.dtype for v in inputs):
        return None
    for place in (0, 1):
        matrix, transposed, scalings = _unscaled(inputs[place])
        if matrix in matrices:
            transposed ^= contracted[place][0] == 0
            operand = Rows(inputs[1 - place], contracted[1 - place][0])
            rows = Rows(result, place * (result.ndim - 1))
            return Product(operation, [matrix], None, transposed, scalings, operand, rows)
    return None


def _unscaled(value: Value) -> tuple[Value, bool, list[Link]]:
    """The matrix that a value is a multiple of, whether of its transpose, and the scalings."""
    source = value.source
    if source is None or value.ndim != 2:
        return value, False, []
    if source.name == "transpose":
        matrix, transposed, scalings = _unscaled(source.inputs[0])
        return matrix, transposed ^ (source.parameters["permutation"][0] == 1), scalings
    ranks = [operand.ndim for operand in source.inputs]
    if (source.name, ranks) in [("neg", [2]), ("mul", [2, 0]), ("mul", [0, 2]), ("div", [2, 0])]:
        link = Link(source, ranks.index(2))
        matrix, transposed, scalings = _unscaled(link.input)
        return matrix, transposed, [*scalings, link]
    return value, False, []


def as_form(product: Product) -> Form | None:
    """If all that becomes of the product is a sum over its rows, against those of its operand."""
    after, rows = descend(product.result)
    if (join := sole_reader(rows.value)) is None or (found := _meet(join, rows)) is None:
        return None
    from_other, to_join, join, tail = found
    of_operand = ancestors(product.operand)
    for base, left in from_other.items():
        # A wider base would make the product dearer, as B would in `(B x)' A (B x)`.
        if base in of_operand and base.value.size <= product.operand.value.size:
            return Form(product, base, left, of_operand[base], after + to_join, join, tail)
    return None


class _Meeting(NamedTuple):
    from_other: dict[Rows, list[Link]]  # The ways to the join's other input.
    to_join: list[Link]
    join: Link
    tail: list[Link]


def _meet(link: Link, rows: Rows) -> _Meeting | None:
    """The three spellings of a sum over the rows: `dot`, `vdot`, and the sum of a product."""
    operation, place = link
    if operation.name == "dot_general":
        contracted, _ = operation.parameters["dimension_numbers"]
        if rows.axis in contracted[place]:
            axis = contracted[1 - place][tuple(contracted[place]).index(rows.axis)]
            return _Meeting(ancestors(Rows(operation.inputs[1 - place], axis)), [], link, [])

    if _is_ravel(operation) and (join := sole_reader(link.output)):
        other = join.operation.inputs[1 - join.place].source if _is_inner(join.operation) else None
        if other and _is_ravel(other) and other.inputs[0].shape == rows.value.shape:
            ways = ancestors(Rows(other.inputs[0], rows.axis))
            raveled = {base: [*way, Link(other, 0)] for base, way in ways.items()}
            return _Meeting(raveled, [link], join, [])

    if operation.name == "mul":
        tail, terms = descend(Rows(link.output, rows.axis))
        total = sole_reader(terms.value)
        if total and total.operation.name == "reduce_sum":
            other_rows = Rows(operation.inputs[1 - place], rows.axis)
            return _Meeting(ancestors(other_rows), [], link, [*tail, total])
    return None


def _is_ravel(operation: Operation) -> bool:
    in_order = operation.name == "reshape" and operation.parameters["dimensions"] is None
    return in_order and operation.outputs[0].ndim == 1


def _is_inner(operation: Operation) -> bool:
    return operation.name == "dot_general" and operation.outputs[0].ndim == 0
