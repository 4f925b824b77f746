"""The code that a user wrote for a manifold, traced so that it shows what it does now."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from riemax._core import tree
from riemax._core.checks import is_traced
from riemax._core.pytree import is_users
from riemax._jax.closure.fingerprint import whole_fingerprint
from riemax._jax.closure.tracing import Closure, close
from riemax._jax.compilation import with_promotion
from riemax._jax.derivatives import not_differentiable
from riemax._jax.programs import has_users_code
from riemax.manifolds._calls.shapes import template, uncompiled

_OPERANDS = {
    **dict.fromkeys(("nearest", "contains"), 1),
    **dict.fromkeys(("norm", "project", "retract", "egrad_to_rgrad", "exp", "log", "dist"), 2),
    **dict.fromkeys(("inner", "transport", "parallel_transport"), 3),
    "connection": 4,
}


def call_closed(*points: Array, closures: dict[str, Closure]) -> Any:
    """Points of a precision for which the function was not traced take the highest."""
    name = points[0].dtype.name if points[0].dtype.name in closures else max(closures)
    return closures[name]([point.astype(name) for point in points])


@with_promotion
def closed(
    function: Callable[..., Any], shape: tuple[int, ...], count: int, args: Any = ()
) -> Partial:
    """`function(*points, *args)`, traced in each precision that it takes."""
    if getattr(function, "func", None) is call_closed:
        return function  # type: ignore[return-value]
    spread = lambda points, function, args: function(*points, *args)
    closures, failures = {}, []
    for name in sorted({"float32", jnp.result_type(float).name}):
        try:
            closures[name] = close(spread, [np.zeros(shape, name)] * count, (function, args))
        except Exception as error:
            failures.append(error)
    if not closures:
        raise failures[-1]
    return Partial(call_closed, closures=closures)


def stamped(manifold: Any) -> Any:
    """A user's class is known by the trace of its operations."""
    if manifold._stamp is not None:
        return manifold
    return manifold._replace(_stamp=whole_fingerprint(_trace(manifold)))


def refuse_enclosed_derivatives(manifold: Any) -> None:
    """A solve differentiates in a manifold's leaves, and would take all else for constant."""
    is_own_class = lambda node: has_users_code(node) and is_users(type(node))
    for node in filter(is_own_class, jax.tree.leaves(manifold, is_own_class)):
        for array in filter(is_traced, _trace(node).consts):
            not_differentiable(
                array,
                "a solve cannot be differentiated in an array that the manifold's methods close "
                "over; make it a field of the manifold",
            )


@with_promotion
def _trace(manifold: Any) -> Any:
    """Through a new function, since JAX would remember the trace of an old one."""
    return jax.make_jaxpr(lambda copy: _run_operations(copy))(manifold._replace(_stamp=()))


def _run_operations(manifold: Any) -> list[Any]:
    x, key = tree.zeros_like(template(manifold)), jax.random.key(0)
    calls: dict[str, Any] = {
        **{name: lambda method, k=count: method(*[x] * k) for name, count in _OPERANDS.items()},
        "random_point": lambda method: method(key),
        "random_tangent": lambda method: method(key, x),
        "hessian_at": lambda method: method(x, x)(x, x),
    }
    written = {name for kind in type(manifold).__mro__ if is_users(kind) for name in vars(kind)}

    # A user's class may hold or extend a manifold that holds users' code in turn.
    inner = filter(has_users_code, jax.tree.leaves(vars(manifold), has_users_code))
    of_inner = [_run_operations(node._replace(_stamp=())) for node in inner]
    results = [manifold._run_functions(), *of_inner]
    with uncompiled():
        for name in filter(written.__contains__, calls):
            with contextlib.suppress(Exception):  # It raises again if it is ever needed.
                results.append(calls[name](getattr(manifold, name)))
    return results
