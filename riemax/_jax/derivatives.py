"""Parts for custom derivative rules."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from riemax._core.tree import Tree


def is_zero(tangent: Tree) -> bool:
    """Whether JAX knows that nothing in this tangent varies."""
    return all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangent))


def partial_jvp(
    fn: Callable[..., Tree], primals: tuple[Tree, ...], tangents: tuple[Tree, ...]
) -> Tree:
    """The derivative of fn in the leaves that vary. It need not be differentiable in the others."""
    leaves, structure = jax.tree.flatten(primals)
    moving = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if not is_zero(t)}

    def call(chosen: dict[int, Array]) -> Tree:
        arguments = [chosen.get(i, leaf) for i, leaf in enumerate(leaves)]
        return fn(*jax.tree.unflatten(structure, arguments))

    return jax.jvp(call, ({i: leaves[i] for i in moving},), (moving,))[1]


def known_if(condition: Array, values: Tree) -> Tree:
    """The same values. Unless the condition holds, every derivative in them is NaN."""
    varies = lambda a: isinstance(a, jax.core.Tracer) and jnp.issubdtype(a.dtype, jnp.inexact)
    return jax.tree.map(lambda a: _known_if(condition, a) if varies(a) else a, values)


@jax.custom_jvp
def _known_if(condition: Array, a: Array) -> Array:
    return a


@_known_if.defjvp
def _known_if_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    condition, a = primals
    return _known_if(*primals), tangents[1] * jnp.where(condition, 1, jnp.nan).astype(a.dtype)


def sealed(fn: Callable[..., Tree]) -> Callable[..., Tree]:
    """The same function. Its derivatives compute its intermediate values again, and keep none."""
    return jax.checkpoint(fn, prevent_cse=False)


def opaque_hessian_product(product: Callable[[Tree, Array], Array], at: Tree, v: Array) -> Array:
    """`product(at, v)` for a real vector v, declared to be linear and symmetric in v.

    JAX can then transpose and differentiate it in v without looking inside, so it may hold a
    callback or a finite difference. A derivative in `at` would be a third one, and raises.
    """
    at = not_differentiable(
        at,
        "this needs the third derivative of a cost whose Hessian comes from NumPy or from "
        "differences; write the cost in JAX to differentiate it further",
    )
    # This is JAX's public way to declare a linear map. It would call the first function, the
    # map's inverse, only for the derivative that is refused.
    return lax.custom_linear_solve(lambda u: u, v, lambda _, u: product(at, u), symmetric=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def not_differentiable(at: Tree, reason: str) -> Tree:
    """The same values. A derivative in them raises a TypeError that gives the reason."""
    return at


@not_differentiable.defjvp
def _refuse(reason: str, primals: Any, tangents: Any) -> Any:
    raise TypeError(reason)
