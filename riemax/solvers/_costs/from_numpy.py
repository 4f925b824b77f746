"""A cost that JAX cannot trace, as a JAX function whose derivative rules call back to Python."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.arrays import as_inexact
from riemax._core.checks import check_function
from riemax._core.tree import Tree
from riemax._jax.closure.tracing import split_arguments
from riemax._jax.compilation import with_promotion
from riemax._jax.derivatives import is_zero, opaque_hessian_product
from riemax.solvers._costs.numpy_host import Functions, Host


def from_numpy(
    cost: Callable[..., Any],
    gradient: Callable[..., Any] | None = None,
    hessian: Callable[..., Any] | None = None,
) -> Callable[..., Array]:
    """A cost written in NumPy, SciPy or any other Python, as one that every minimiser takes.

    The functions get NumPy arrays in double precision, and must have no side effects that matter.
    If x is a tuple, as on a `Product`, they may take its parts as separate arguments, as they do in
    Pymanopt. Central differences stand in for a missing derivative, so the cost must then be
    defined just off the manifold too.

    Args:
        cost: `cost(x, *args)`, which returns a real number.
        gradient: `gradient(x, *args)`, the Euclidean gradient, shaped like x. Without it, each
            gradient takes at least four values of the cost for each real number in x.
        hessian: `hessian(x, v, *args)`, the Euclidean Hessian times v. Without it, each product
            takes about as much as a gradient from values, or at least five hand-written ones.

    Examples:
        >>> import numpy as np, riemax as rx
        >>> cost = rx.from_numpy(lambda x: np.linalg.norm(np.diag([3, 2, 4]) @ x))
        >>> print(f"{rx.minimize(cost, rx.Sphere(3), np.array([0.6, 0.8, 0])).value:.4f}")
        2.0000
    """
    check_function("cost", cost)
    for name, function in (("gradient", gradient), ("hessian", hessian)):
        if function is not None:
            check_function(name, function)
    return NumPyCost(Functions(cost, gradient, hessian, set()))


class NumPyCost:
    """What `from_numpy` returns."""

    def __init__(self, functions: Functions) -> None:
        self._callbacks = functions  # By this name, a solve finds what it was lent.

    def __call__(self, x: Tree, *args: Any) -> Array:
        return _compiled_value(*self._flatten(x, args))

    def try_out(self, x: Tree, args: tuple[Any, ...]) -> None:
        """Call each function once, so that a fault in it raises as itself and not from a loop."""
        host, *inputs = self._flatten(x, args)
        host.try_out(*inputs)

    def _flatten(self, x: Tree, args: tuple[Any, ...]) -> tuple[Any, ...]:
        """The host's side, then x and each array of the arguments as a vector."""
        x = jax.tree.map(functools.partial(as_inexact, "x"), x)
        data, settings = split_arguments(args)
        data = [jnp.asarray(array) for array in data]
        vectors = [tree.ravel_real(part)[0] for part in (x, *data)]
        return Host(self._callbacks, x, data, settings), *vectors


def _call_back(function: Callable[..., Any], shape: tuple[int, ...], *inputs: Array) -> Array:
    result = jax.ShapeDtypeStruct(shape, inputs[0].dtype)
    return jax.pure_callback(function, result, *inputs, vmap_method="sequential")


def _change_with_data(
    host: Host, quantity: str, output: Array, inputs: Any, tangents: Any
) -> Array:
    """The derivative of the value or the gradient in the arguments that vary."""
    change = jnp.zeros_like(output)
    for position in range(1, len(inputs)):
        if not is_zero(tangents[position]):
            differences = functools.partial(host.jacobian, quantity, position)
            jacobian = _call_back(differences, output.shape + inputs[position].shape, *inputs)
            velocity = tangents[position].astype(output.dtype)
            change += jnp.matmul(jacobian, velocity, precision="highest")
    return change


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _value(host: Host, *inputs: Array) -> Array:
    return _call_back(host.value, (), *inputs)


@functools.partial(_value.defjvp, symbolic_zeros=True)
@with_promotion
def _value_jvp(host: Host, inputs: Any, tangents: Any) -> tuple[Array, Array]:
    value = _value(host, *inputs)
    change = _change_with_data(host, "value", value, inputs, tangents)
    if not is_zero(tangents[0]):
        change += tree.dot(_gradient(host, *inputs), tangents[0])
    return value, change


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _gradient(host: Host, *inputs: Array) -> Array:
    return _call_back(host.gradient, inputs[0].shape, *inputs)


@functools.partial(_gradient.defjvp, symbolic_zeros=True)
@with_promotion
def _gradient_jvp(host: Host, inputs: Any, tangents: Any) -> tuple[Array, Array]:
    gradient = _gradient(host, *inputs)
    change = _change_with_data(host, "gradient", gradient, inputs, tangents)
    if not is_zero(tangents[0]):
        product = lambda inputs, v: _call_back(host.hessian, v.shape, v, *inputs)
        change += opaque_hessian_product(product, inputs, tangents[0])
    return gradient, change


# JAX makes a new rule object on each trace. Behind one `jit`, two traces are still one program.
_compiled_value = jax.jit(_value, static_argnums=0)
