"""The immutable pytree that manifolds, solvers, operators and results are made of."""

import dataclasses
from typing import Any, Self, dataclass_transform

import jax
import numpy as np

_NEVER_TRACED = (int, str, bool, "int", "str", "bool")


def static(default: Any = dataclasses.MISSING, *, kw_only: Any = dataclasses.MISSING) -> Any:
    """Declare a field that is part of the compiled program: a size, a choice or a function.

    Other fields are pytree leaves, which JAX may trace and batch. A field annotated `int`, `str` or
    `bool` is static even without this.

    Examples:
        >>> import jax, jax.numpy as jnp, riemax as rx
        >>> class Scaled(rx.StepRule):
        ...     size: float
        ...     schedule: object = rx.static(default=jnp.sqrt)
        ...     def search(self, line):
        ...         return rx.Search(line.at(self.size / self.schedule(1 + line.state.steps)))
        >>> jax.tree.leaves(Scaled(0.1))
        [0.1]
    """
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


def omissible(default: Any = None, *, kw_only: Any = dataclasses.MISSING) -> Any:
    """Declare a field that is no part of the pytree once `_omit_if_default` has removed it.

    So a class can gain a field, and its old checkpoints still fit.
    """
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"omissible": True})


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static))
class Pytree:
    """Makes each subclass a frozen dataclass and a pytree.

    `__post_init__` runs on construction only: JAX rebuilds pytrees around tracers and placeholders
    that no validation would accept.
    """

    _has_users_code = False  # Whether the class needs `_as_of_now`.
    _stamp = None  # On a copy of a user's object: what its methods computed when it was made.

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        own_repr = not dataclasses.is_dataclass(cls) or hasattr(cls.__repr__, "__wrapped__")
        dataclasses.dataclass(frozen=True, eq=False, repr=own_repr)(cls)
        _register(cls)

    def _as_of_now(self) -> Self:
        """A copy whose tree shows what the user's code in it does now. See `_jax/programs.py`."""
        return self

    def _set(self, **fields: Any) -> None:
        """Normalise fields, from `__post_init__` only."""
        vars(self).update(fields)

    def _omit_if_default(self, name: str) -> None:
        """From `__post_init__` only. The field still reads as its default."""
        if getattr(self, name) is getattr(type(self), name):
            del vars(self)[name]

    def _replace(self, **fields: Any) -> Self:
        """A copy with other fields, not validated."""
        node = object.__new__(type(self))
        vars(node).update(vars(self), **fields)
        return node

    def __eq__(self, other: object) -> bool:
        structure: Any = jax.tree.structure(self)
        leaves = jax.tree.leaves(self), jax.tree.leaves(other)
        return structure == jax.tree.structure(other) and all(map(_same_leaf, *leaves))

    def __hash__(self) -> int:
        return hash(jax.tree.structure(self))


def is_users(cls: type) -> bool:
    return cls.__module__.partition(".")[0] != "riemax"


def _register(cls: Any) -> None:
    fields = dataclasses.fields(cls)
    fixed = tuple(f.name for f in fields if f.metadata.get("static") or f.type in _NEVER_TRACED)
    traced = tuple(f.name for f in fields if f.name not in fixed)
    omissible = {f.name for f in fields if f.metadata.get("omissible")}

    def flatten(node: Pytree) -> tuple[list[Any], Any]:
        names = traced
        if omissible:
            names = tuple(name for name in traced if name not in omissible or name in vars(node))
        settings = tuple(getattr(node, name) for name in fixed)
        return [getattr(node, name) for name in names], (
            settings,
            names if omissible else None,
            node._stamp,
        )

    def flatten_with_keys(node: Pytree) -> tuple[list[Any], Any]:
        children, structure = flatten(node)
        keys = map(jax.tree_util.GetAttrKey, structure[1] or traced)
        return list(zip(keys, children)), structure

    def unflatten(structure: Any, children: Any) -> Pytree:
        settings, names, stamp = structure
        node = object.__new__(cls)
        vars(node).update(zip(fixed + (names or traced), (*settings, *children)))
        if stamp is not None:
            node._set(_stamp=stamp)
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)


def _same_leaf(a: Any, b: Any) -> bool:
    traced = isinstance(a, jax.core.Tracer) or isinstance(b, jax.core.Tracer)
    return a is b or (not traced and np.array_equal(a, b))
