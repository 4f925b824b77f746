"""A user's function, run with faster products and with a derivative rule for each form."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemax._core.checks import is_traced
from riemax._core.pytree import Pytree, static
from riemax._core.tree import Tree, total
from riemax._jax.closure.operations import Listing, Operation, Value, list_operations
from riemax._jax.closure.tracing import Closure
from riemax._jax.derivatives import is_zero, partial_jvp
from riemax._linalg.dense_product import suits_kernel, symmetry_of
from riemax._linalg.forms.find import Form, Product, as_form, as_product
from riemax._linalg.forms.rows import Link, Rows
from riemax._linalg.forms.sums import row_sums, sums_short_rows
from riemax._linalg.operators import CheckedOperator, Operator, SparseOperator
from riemax._linalg.quadratic_form import DENSE_FORM

Arrays = dict[Value, Any]


class _Plan(NamedTuple):
    listing: Listing
    products: dict[Operation, Product]
    forms: dict[Operation, Form]  # By their last operation.
    matrices: set[Value]  # The dense ones that are used.
    row_sums: set[Operation]


# For each program, a plan for each choice among its square inputs.
_plans: "weakref.WeakKeyDictionary[Any, dict[Any, _Plan]]" = weakref.WeakKeyDictionary()


def _plan(closure: Closure, places: tuple[int, ...]) -> _Plan:
    known = _plans.setdefault(closure.program, {})
    if places not in known:
        listing = list_operations(closure.jaxpr, kept_whole=[DENSE_FORM])
        squares, operations = {listing.inputs[i] for i in places}, listing.operations
        products = {op: found for op in operations if (found := as_product(op, squares))}
        forms = {form.last: form for form in map(as_form, products.values()) if form}
        used = {product.matrix[0] for product in products.values()}
        used |= {op.inputs[0] for op in operations if op.name == DENSE_FORM}
        sums = set(filter(sums_short_rows, operations))
        known[places] = _Plan(listing, products, forms, used & squares, sums)
    return known[places]


class WithFastProducts(Pytree):
    """Stands in for a closure. `places` are those of the matrices among its arrays."""

    closure: Closure
    symmetries: list[Array | None]  # `None` for a matrix that is known to be symmetric.
    places: tuple[int, ...] = static()

    @property
    def out_shape(self) -> Tree:
        return self.closure.out_shape

    def __call__(self, x: Tree) -> Tree:
        return self.closure(x, self._evaluate)

    def _evaluate(self, inputs: list[Array]) -> list[Array]:
        plan = _plan(self.closure, self.places)
        listing = plan.listing
        arrays = listing.constants | dict(zip(listing.inputs, inputs))
        dense = {
            listing.inputs[place]: CheckedOperator(jnp.asarray(inputs[place]), symmetry)
            for place, symmetry in zip(self.places, self.symmetries)
        }

        def operator_of(product: Product) -> Operator:
            if product.structure is None:
                return dense[product.matrix[0]]
            leaves = [arrays[value] for value in product.matrix]
            return SparseOperator(*jax.tree.unflatten(product.structure, leaves))

        def run(operation: Operation) -> list[Array]:
            if form := plan.forms.get(operation):
                coefficients = [arrays[value] for value in form.coefficients]
                given = operator_of(form.product), _rows_first(form.base, arrays), coefficients
                return [_with_rule(form)(*given)]
            if (product := plan.products.get(operation)) and product.structure is None:
                return [_multiply(product, dense[product.matrix[0]], arrays)]
            operands = [arrays[value] for value in operation.inputs]
            if operation.name == DENSE_FORM and operation.inputs[0] in dense:
                return [dense[operation.inputs[0]].quadratic_form(operands[1])]
            return [row_sums(*operands)] if operation in plan.row_sums else operation(*operands)

        # What a form has replaced is computed too, and dropped by the compiler if nothing reads it.
        for operation in listing.operations:
            arrays.update(zip(operation.outputs, run(operation)))
        return [arrays[value] for value in listing.outputs]


def with_fast_products(closure: Closure) -> Closure | WithFastProducts:
    """The same function. Its dense matrices are checked for symmetry here, once."""
    if closure.is_on_mesh:
        return closure
    squares = tuple(i for i, array in enumerate(closure.arrays) if _is_real_square(array))
    plan = _plan(closure, squares)
    symmetries: dict[int, Any] = {}
    for place in squares:
        if plan.listing.inputs[place] in plan.matrices:
            matrix = closure.arrays[place]
            if not is_traced(matrix):
                symmetries[place] = None if _is_symmetric(matrix) else np.zeros((), matrix.dtype)
            else:  # The check serves the kernel alone.
                is_large = suits_kernel(matrix)
                symmetries[place] = symmetry_of(matrix) if is_large else np.zeros((), matrix.dtype)

    if not (symmetries or plan.row_sums or _plan(closure, ()).forms):
        return closure
    return WithFastProducts(closure, list(symmetries.values()), tuple(symmetries))


def _is_real_square(array: Any) -> bool:
    shape = np.shape(array)
    is_square = len(shape) == 2 and shape[0] == shape[1] > 1
    return is_square and array.dtype in (jnp.float32, jnp.float64)


def _is_symmetric(matrix: Any) -> bool:
    """For a small matrix, NumPy is faster than a compilation."""
    if not suits_kernel(matrix) and getattr(matrix, "is_fully_addressable", True):
        return bool(np.array_equal(matrix, np.asarray(matrix).T))
    with jax.ensure_compile_time_eval():
        return bool(symmetry_of(jnp.asarray(matrix)))


def _rows_first(rows: Rows, arrays: Arrays) -> Array:
    return jnp.moveaxis(arrays[rows.value], rows.axis, 0)


def _follow(links: list[Link], array: Array, others: Arrays) -> Array:
    for operation, place in links:
        inputs = [array if i == place else others[v] for i, v in enumerate(operation.inputs)]
        (array,) = operation(*inputs)
    return array


def _multiply(product: Product, operator: CheckedOperator, arrays: Arrays) -> Array:
    (image,) = operator._products(_rows_first(product.operand, arrays), (product.transposed,))
    return _follow(product.scalings, jnp.moveaxis(image, 0, product.result.axis), arrays)


def _bilinear(form: Form, left: Array, right: Array, coefficients: list[Array]) -> Array:
    """The form, with `left` for B and `right` for its product with A. Both have the rows first."""
    others, product = dict(zip(form.coefficients, coefficients)), form.product
    left = _follow(form.left, jnp.moveaxis(left, 0, form.base.axis), others)
    right = _follow(form.before, jnp.moveaxis(right, 0, form.base.axis), others)
    right = jnp.moveaxis(right, product.operand.axis, product.result.axis)
    right = _follow([*product.scalings, *form.after], right, others)
    (joined,) = form.join.operation(*((left, right) if form.join.place else (right, left)))
    return _follow(form.tail, joined, others)


def _with_rule(form: Form) -> Callable[[Operator, Array, list[Array]], Array]:
    """A sum over the rows has `F(B, A dB) = F(A'B, dB)`, so its derivative needs no `A dB`."""
    bilinear, side = functools.partial(_bilinear, form), form.product.transposed

    def value(operator: Operator, base: Array, coefficients: list[Array]) -> Array:
        return bilinear(base, operator._products(base, (side,))[0], coefficients)

    def jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
        (operator, base, coefficients), (of_operator, of_base, of_coefficients) = primals, tangents
        images = operator._products(base, (False, True))
        image, transposed_image = images[side], images[not side]
        result, terms = bilinear(base, image, coefficients), []
        if not is_zero(of_base):
            terms.append(bilinear(of_base, image, coefficients))
            terms.append(bilinear(transposed_image, of_base, coefficients))
        if not is_zero(of_coefficients):
            in_coefficients = functools.partial(bilinear, base, image)
            terms.append(partial_jvp(in_coefficients, (coefficients,), (of_coefficients,)))
        if not is_zero(of_operator):
            in_operator = lambda operator: value(operator, base, coefficients)
            terms.append(partial_jvp(in_operator, (operator,), (of_operator,)))
        return result, total(terms) if terms else jnp.zeros_like(result)

    function = jax.custom_jvp(value)
    function.defjvp(jvp, symbolic_zeros=True)
    return function
