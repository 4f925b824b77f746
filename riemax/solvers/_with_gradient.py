"""Costs with a hand-written gradient."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero

from riemax._core import tree
from riemax._core.closure import Closure, close
from riemax._core.pytree import Pytree, static
from riemax._core.tree import Tree
from riemax.solvers._implicit import partial_jvp


def with_gradient(cost: Callable[..., Any], egrad: Callable[..., Tree]) -> Callable[..., Any]:
    """`cost`, with its derivative in x taken from `egrad` and not from autodiff.

    Hessian products differentiate `egrad`. Derivatives in anything but x still differentiate `cost`.

    Args:
        cost: `cost(x, *args)`, which returns a real scalar, or a pair of that and an aux.
        egrad: `egrad(x, *args)`, the Euclidean gradient, shaped like x. For complex x it is the direction of steepest
            ascent, which is the conjugate of `jax.grad`.
    """
    for name, fn in (("cost", cost), ("egrad", egrad)):
        if not callable(fn):
            raise TypeError(f"{name} must be a function, got {type(fn).__name__}")
    # A plain function of plain functions, whose trace a solve can keep for the next.
    return lambda x, *args: _HandWritten(cost, egrad)(x, args)


class _HandWritten(Pytree):
    cost: Callable[..., Any] = static()
    egrad: Callable[..., Tree] = static()

    def __call__(self, x: Tree, args: tuple[Any, ...]) -> Any:
        # As closures, so that the derivative rule, which JAX traces later, captures no tracer.
        cost, egrad = close(self.cost, x, args), close(self.egrad, x, args)
        got, expected = (jax.tree.map(lambda a: a.shape, v) for v in (egrad.out_shape, x))
        if got != expected:
            raise ValueError(f"egrad must return the shape of x, {expected}, got {got}")
        value = _compiled_value(cost, egrad, x)
        return (value, *cost(x)[1:]) if isinstance(cost.out_shape, tuple | list) else value


def _first_output(cost: Closure, x: Tree) -> Array:
    return cost(x)[0] if isinstance(cost.out_shape, tuple | list) else cost(x)


@jax.custom_jvp
def _value(cost: Closure, egrad: Closure, x: Tree) -> Array:
    return _first_output(cost, x)


@functools.partial(_value.defjvp, symbolic_zeros=True)
def _value_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (cost, egrad, x), (dcost, _, dx) = primals, tangents
    value = _value(*primals)
    change = partial_jvp(lambda cost: _first_output(cost, x), (cost,), (dcost,))
    for g, d in zip(jax.tree.leaves(egrad(x)), jax.tree.leaves(dx)):
        if not isinstance(d, SymbolicZero):
            change += tree.dot(g, d).astype(value.dtype)
    return value, change


# JAX makes a new rule object on each trace. Behind one `jit`, two traces are still the same program.
_compiled_value = jax.jit(_value)
