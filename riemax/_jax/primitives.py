"""An operation of riemax's own in a JAX program, with rules that a function could not have."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Rule = Callable[..., Any]

is_unknown = ad.is_undefined_primal  # In a transpose rule: whether the map is linear in an operand.
instantiate_zeros = ad.instantiate_zeros
lower_fun = mlir.lower_fun


def primitive(
    name: str,
    evaluate: Rule,
    result_types: Rule,
    *,
    multiple_results: bool = False,
    lower: Rule,
    lower_for_cpu: Rule | None = None,
    cacheable: bool = True,
    jvp: Rule | None = None,
    transpose: Rule | None = None,
    batch: Rule | None = None,
) -> Primitive:
    """`lower_fun` makes a lowering from a function. One with a callback is not `cacheable`."""
    operation = Primitive(f"riemax_{name}")
    operation.multiple_results = multiple_results
    operation.def_impl(evaluate)
    operation.def_abstract_eval(result_types)
    mlir.register_lowering(operation, lower, cacheable=cacheable)
    if lower_for_cpu is not None:
        mlir.register_lowering(operation, lower_for_cpu, platform="cpu")
    if jvp is not None:
        ad.primitive_jvps[operation] = jvp
    if transpose is not None:
        ad.primitive_transposes[operation] = transpose
    if batch is not None:
        batching.primitive_batchers[operation] = batch
    return operation


def is_constant(tangent: Any) -> bool:
    """In a rule of a primitive: whether JAX knows that this tangent or cotangent is 0."""
    return type(tangent) is ad.Zero


def moving(tangents: Sequence[Any]) -> dict[int, Any]:
    """The others, by their places."""
    return {i: tangent for i, tangent in enumerate(tangents) if not is_constant(tangent)}
