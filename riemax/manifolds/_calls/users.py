"""The operations that a user wrote, run once each so that their trace shows what they do now."""

import contextlib
from typing import Any

import jax

from riemax._core import tree
from riemax._core.pytree import Pytree, is_users
from riemax.manifolds._calls.shapes import template, uncompiled

_OPERANDS = {
    **dict.fromkeys(("nearest", "contains"), 1),
    **dict.fromkeys(("norm", "project", "retract", "egrad_to_rgrad", "exp", "log", "dist"), 2),
    **dict.fromkeys(("inner", "transport", "parallel_transport"), 3),
    "connection": 4,
}


def run_users_operations(manifold: Any) -> list[Any]:
    if not is_users(type(manifold)):
        return []
    x, key = tree.zeros_like(template(manifold)), jax.random.key(0)
    calls: dict[str, Any] = {
        **{name: lambda method, k=count: method(*[x] * k) for name, count in _OPERANDS.items()},
        "random_point": lambda method: method(key),
        "random_tangent": lambda method: method(key, x),
        "hessian_at": lambda method: method(x, x)(x, x),
    }
    written = {name for kind in type(manifold).__mro__ if is_users(kind) for name in vars(kind)}

    # A user's class may hold or extend a manifold that holds users' code in turn.
    is_inner = lambda node: isinstance(node, Pytree) and node._has_users_code
    inner = filter(is_inner, jax.tree.leaves(vars(manifold), is_inner))
    results = [node._run_users_code() for node in inner]
    with uncompiled():
        for name in filter(written.__contains__, calls):
            with contextlib.suppress(Exception):  # It raises again if it is ever needed.
                results.append(calls[name](getattr(manifold, name)))
    return results
