"""A Griffe extension that gives the reference the signatures that Python sees.

riemax's classes become dataclasses at run time, so their constructors are not in the source.
"""

import enum
import importlib
import inspect
from collections.abc import Iterator
from typing import Any

import griffe


def walk(module: griffe.Module) -> Iterator[griffe.Object]:
    """The module, and all that it and its submodules define."""
    yield module
    for member in module.members.values():
        if not member.is_alias:
            yield from walk(member) if member.is_module else [member]


def at_run_time(item: griffe.Object) -> Any:
    return getattr(importlib.import_module(item.module.path), item.name)


def show(default: object) -> str | None:
    if default is inspect.Parameter.empty:
        return None
    if isinstance(default, enum.Enum):
        return f"{type(default).__name__}.{default.name}"
    return default.__name__ if isinstance(default, type) else repr(default)


def annotation(cls: griffe.Class, name: str) -> str | griffe.Expr | None:
    """As the source has it, in the class or in a base."""
    members = (owner.members.get(name) for owner in (cls, *cls.mro()))
    return next((m.annotation for m in members if isinstance(m, griffe.Attribute) and m.annotation), None)


def add_constructor(cls: griffe.Class) -> None:
    parameters = [griffe.Parameter("self")]
    for name, true in inspect.signature(at_run_time(cls)).parameters.items():
        kind = griffe.ParameterKind[true.kind.name.lower()]
        parameters.append(
            griffe.Parameter(name, annotation=annotation(cls, name), kind=kind, default=show(true.default))
        )
    cls.set_member("__init__", griffe.Function("__init__", parameters=griffe.Parameters(*parameters)))


def spell_out_defaults(function: griffe.Function) -> None:
    """Replace the name of a constant by its value."""
    for parameter in function.parameters:
        if isinstance(parameter.default, griffe.ExprName):
            parameter.default = show(inspect.signature(at_run_time(function)).parameters[parameter.name].default)


def hide_repeated_members(cls: griffe.Class) -> None:
    """Drop the fields, which the docstring lists, and the methods that only implement those of a base."""
    for name, member in list(cls.members.items()):
        if not name.startswith("_") and (not member.docstring or hasattr(at_run_time(cls).__base__, name)):
            del cls.members[name]


class TrueSignatures(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **_: object) -> None:
        items = [item for item in walk(pkg) if not item.path.startswith(("riemax._native", "riemax.__main__"))]
        for item in items:
            if item.is_module:
                item.docstring = None  # It is for contributors.
            elif item.is_function:
                spell_out_defaults(item)
            elif item.is_class and self.has_generated_constructor(item):
                add_constructor(item)
        for item in items:
            if item.is_class:
                hide_repeated_members(item)

    def has_generated_constructor(self, cls: griffe.Class) -> bool:
        written = "__init__" in cls.members and cls.members["__init__"].lineno
        has_fields = hasattr(at_run_time(cls), "__dataclass_fields__") or hasattr(at_run_time(cls), "_fields")
        return has_fields and not written
