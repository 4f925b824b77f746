"""Costs with hand-written derivatives."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.checks import check_function
from riemax._core.pytree import Pytree, static
from riemax._core.tree import Tree
from riemax._jax.closure.tracing import Closure, close
from riemax._jax.compilation import with_promotion
from riemax._jax.derivatives import is_zero, partial_jvp


def with_gradient(
    cost: Callable[..., Any],
    gradient: Callable[..., Tree],
    hessian: Callable[..., Tree] | None = None,
) -> Callable[..., Any]:
    """`cost`, with its derivatives in x taken from your formulas and not from autodiff.

    Derivatives in anything but x still differentiate `cost` and `gradient`.

    Args:
        cost: `cost(x, *args)`, which returns a real scalar, or a pair of that and an aux.
        gradient: `gradient(x, *args)`, the Euclidean gradient, shaped like x. For complex x it is
            the direction of steepest ascent, which is the conjugate of `jax.grad`.
        hessian: `hessian(x, v, *args)`, the Euclidean Hessian times v: the derivative of `gradient`
            along v. By default JAX differentiates that, or, if it cannot, takes differences.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> cost = rx.with_gradient(lambda x: jnp.sum(x**4), gradient=lambda x: 4 * x**3)
        >>> print(rx.grad(cost, rx.Euclidean(2))(jnp.array([1.0, 2.0])))
        [ 4. 32.]
    """
    check_function("cost", cost)
    check_function("gradient", gradient)
    if hessian is not None:
        check_function("hessian", hessian, "(x, v, *args) -> v")
    return lambda x, *args: _HandWritten(cost, gradient, hessian)(x, args)


class _HandWritten(Pytree):
    cost: Callable[..., Any] = static()
    egrad: Callable[..., Tree] = static()
    hessian: Callable[..., Tree] | None = static()

    def __call__(self, x: Tree, args: tuple[Any, ...]) -> Any:
        # As closures, so that the derivative rules, which JAX traces later, capture no tracer.
        cost = close(self.cost, x, args)
        egrad = _shaped_like(x, "gradient", close(self.egrad, x, args))
        hessian = None
        if self.hessian is not None:
            hessian = _shaped_like(x, "hessian", close(_unpack, (x, x), (self.hessian, *args)))
        value = _compiled_value(cost, egrad, hessian, x)
        return (value, *cost(x)[1:]) if _has_aux(cost) else value


def _unpack(pair: tuple[Tree, Tree], hessian: Callable[..., Tree], *args: Any) -> Tree:
    return hessian(*pair, *args)


def _shaped_like(x: Tree, name: str, closure: Closure) -> Closure:
    got, expected = tree.shapes(closure.out_shape), tree.shapes(x)
    if got != expected:
        raise ValueError(f"{name} must return the shape of x, {expected}, got {got}")
    return closure


def _has_aux(cost: Closure) -> bool:
    return isinstance(cost.out_shape, tuple | list)


def _without_aux(cost: Closure, x: Tree) -> Array:
    return cost(x)[0] if _has_aux(cost) else cost(x)


@jax.custom_jvp
def _value(cost: Closure, egrad: Closure, hessian: Closure | None, x: Tree) -> Array:
    return _without_aux(cost, x)


@functools.partial(_value.defjvp, symbolic_zeros=True)
@with_promotion
def _value_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    cost, egrad, hessian, x = primals
    dcost, _, _, dx = tangents
    value = _value(*primals)
    gradient = egrad(x) if hessian is None else _gradient(egrad, hessian, x)

    change = partial_jvp(lambda cost: _without_aux(cost, x), (cost,), (dcost,))
    for part, velocity in zip(jax.tree.leaves(gradient), jax.tree.leaves(dx)):
        if not is_zero(velocity):
            change += tree.dot(part, velocity).astype(value.dtype)
    return value, change


@jax.custom_jvp
def _gradient(egrad: Closure, hessian: Closure, x: Tree) -> Tree:
    return egrad(x)


@functools.partial(_gradient.defjvp, symbolic_zeros=True)
@with_promotion
def _gradient_jvp(primals: Any, tangents: Any) -> tuple[Tree, Tree]:
    egrad, hessian, x = primals
    degrad, _, dx = tangents
    gradient = _gradient(*primals)

    change = partial_jvp(lambda egrad: egrad(x), (egrad,), (degrad,))
    if not is_zero(dx):
        velocity = jax.tree.map(lambda a, d: jnp.zeros_like(a) if is_zero(d) else d, x, dx)
        change = tree.add(change, tree.cast_like(hessian((x, velocity)), gradient))
    return gradient, change


# Behind a `jit`, a warm call need not trace the rules to know them.
_compiled_value = jax.jit(_value)
