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


def unknown_unless(condition: Array, link: Array, like: Array) -> Array:
    """A change of `like` that is 0 if the condition holds, and else NaN, linear in a scalar link.

    In reverse mode, entries that nothing reads do no harm. So a batch can mask them out.
    """
    zero_if = lambda known, a: jnp.where(known, jnp.zeros_like(a), jnp.nan)
    forward = lambda _, tangent: zero_if(condition, tangent)
    backward = lambda _, cotangent: zero_if(condition | (cotangent == 0), cotangent)
    link = jnp.broadcast_to(link, like.shape).astype(like.real.dtype).astype(like.dtype)
    # This is JAX's public way to give a linear map its own transpose.
    return lax.custom_linear_solve(lambda u: u, link, forward, backward)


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
