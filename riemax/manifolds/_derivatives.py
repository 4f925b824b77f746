"""Riemannian gradients and Hessian products, from autodiff."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from riemax._core import tree
from riemax._core.arguments import with_arguments
from riemax._core.arrays import as_scalar
from riemax._core.tree import Tree
from riemax._jax.compilation import precise
from riemax.manifolds._base import Manifold, as_point


def egrad(cost: Callable[[Tree], Array]) -> Callable[[Tree], Tree]:
    """The Euclidean gradient. For complex arguments `jax.grad` gives its conjugate."""
    return lambda x: tree.conj(jax.grad(cost)(x))


def hessian(cost: Callable[[Tree], Array], manifold: Manifold, x: Tree) -> Callable[[Tree], Tree]:
    """The Hessian at x as a linear map on tangent vectors.

    All its products share one linearisation.
    """
    g, derivative = jax.linearize(egrad(cost), x)
    convert = precise(precise(manifold.hessian_at)(x, g))
    return lambda u: convert(u, derivative(u))


def _of_x_alone(cost: Callable[..., Array], args: tuple[Any, ...]) -> Callable[[Tree], Array]:
    return lambda x: as_scalar(cost(x, *args))


def grad(cost: Callable[..., Array], manifold: Manifold) -> Callable[..., Tree]:
    """The Riemannian gradient of `cost(x, *args)`, as a function `(x, *args) -> tangent vector`.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> print(rx.grad(lambda x: x.sum(), rx.Sphere(3))(jnp.array([1.0, 0, 0])))
        [0. 1. 1.]
    """

    def gradient(x: Tree, *args: Any) -> Tree:
        x = as_point(manifold, x)
        g = with_arguments("cost", lambda args: egrad(_of_x_alone(cost, args))(x), args)
        return manifold.egrad_to_rgrad(x, g)

    return gradient


def hvp(cost: Callable[..., Array], manifold: Manifold) -> Callable[..., Tree]:
    """The function `(x, v, *args)` that multiplies v by the Riemannian Hessian of the cost.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> south_pole, east = jnp.array([0, 0, -1.0]), jnp.array([1.0, 0, 0])
        >>> print(rx.hvp(lambda x: x[2], rx.Sphere(3))(south_pole, east))
        [1. 0. 0.]
    """

    def product(x: Tree, v: Tree, *args: Any) -> Tree:
        x = as_point(manifold, x)
        v = jax.tree.map(lambda a, b: b.astype(a.dtype), x, as_point(manifold, v, "v"))
        at_x = lambda args: hessian(_of_x_alone(cost, args), manifold, x)
        return with_arguments("cost", at_x, args)(v)

    return product
