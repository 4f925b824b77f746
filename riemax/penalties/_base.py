"""The interface of a penalty, and penalties on some parts of a point."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.checks import check_type
from riemax._core.pytree import Pytree, is_users
from riemax._core.tree import Tree
from riemax._jax.closure.tracing import Closure, close


class Penalty(Pytree, abc.ABC):
    """A convex function h of the arrays of a point, as an immutable pytree of its settings.

    To write one, subclass this with the settings as fields, and define `value` and `prox` in JAX.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> class Hinge(rx.penalties.Penalty):
        ...     weight: float
        ...     def value(self, x):
        ...         return self.weight * jnp.maximum(x, 0).sum()
        ...     def prox(self, x, step):
        ...         return x - jnp.clip(x, 0, step * self.weight)
        >>> print(Hinge(1.0).prox(jnp.array([-1.0, 0.25, 2.0]), 0.5))
        [-1.   0.   1.5]
    """

    _is_finite_everywhere: ClassVar[bool] = False

    @abc.abstractmethod
    def value(self, x: Tree) -> Array:
        """h(x): a real number, or infinity outside a convex set that x must stay in."""

    @abc.abstractmethod
    def prox(self, x: Tree, step: Array) -> Tree:
        """The z that minimises `h(z) + |z - x|^2 / (2 step)` over all arrays shaped like x."""

    def _is_valid(self) -> Array:
        """Whether settings that were traced, and so could not raise, are in their range."""
        return jnp.array(True)


class _OnParts(Penalty):
    """A tree of penalties and `None`, which is a prefix of the point's."""

    parts: Any

    def value(self, x: Tree) -> Array:
        return tree.total(self._map(lambda h, part: 0 if h is None else h.value(part), x))

    def prox(self, x: Tree, step: Array) -> Tree:
        return self._map(lambda h, part: part if h is None else h.prox(part, step), x)

    def _is_valid(self) -> Array:
        penalties = jax.tree.leaves(self.parts, is_leaf=lambda node: isinstance(node, Penalty))
        return jnp.stack([h._is_valid() for h in penalties]).all()

    def _map(self, function: Callable[[Any, Tree], Any], x: Tree) -> Tree:
        return jax.tree.map(function, self.parts, x, is_leaf=_is_part)


def _is_part(node: Any) -> bool:
    return node is None or isinstance(node, Penalty)


def as_penalty(penalty: Any, x: Tree) -> Penalty | None:
    """What a user gave as `penalty=`. Raises unless it fits points like x."""
    given = [part for part in jax.tree.leaves(penalty, is_leaf=_is_part) if part is not None]
    for part in given:
        check_type("penalty", part, Penalty, "a penalty such as rx.penalties.L1(0.1)")
    if not given:
        return None
    try:
        jax.tree.map(lambda *_: None, penalty, x, is_leaf=_is_part)
    except ValueError:
        raise ValueError(
            f"penalty must be one penalty, or a tree of them like the point, {tree.shapes(x)}; "
            f"got {penalty}"
        ) from None

    traced = jax.tree.map(_traced, penalty, x, is_leaf=_is_part)
    return traced if isinstance(traced, Penalty) else _OnParts(traced)


class _Traced(Penalty):
    """A user's penalty, as it is at this call."""

    of_value: Closure
    of_prox: Closure

    def value(self, x: Tree) -> Array:
        return self.of_value(x)

    def prox(self, x: Tree, step: Array) -> Tree:
        return self.of_prox((x, jnp.asarray(step, _one_like(x).dtype)))


def _traced(penalty: Penalty | None, x: Tree) -> Penalty | None:
    if penalty is None:
        return None
    value = close(lambda x, h: h.value(x), x, (penalty,))
    prox = close(lambda both, h: h.prox(*both), (x, _one_like(x)), (penalty,))
    out, got, expected = value.out_shape, tree.shapes(prox.out_shape), tree.shapes(x)
    if getattr(out, "shape", None) != () or not jnp.issubdtype(out.dtype, jnp.floating):
        raise TypeError(f"penalty.value must return a real floating scalar, got {out}")
    if got != expected:
        raise ValueError(f"penalty.prox must return the shape of x, {expected}, got {got}")
    return _Traced(value, prox) if is_users(type(penalty)) else penalty


def _one_like(x: Tree) -> Array:
    return jnp.ones((), jax.tree.leaves(x)[0].real.dtype)
