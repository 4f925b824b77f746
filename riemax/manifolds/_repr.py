"""A manifold printed as the call that makes it, with arrays abbreviated and defaults left out."""

import dataclasses
from typing import Any

import numpy as np


def positional_fields(manifold: Any) -> list[object]:
    fields = dataclasses.fields(manifold)
    return [getattr(manifold, f.name) for f in fields if f.repr and not f.kw_only]


def as_call(manifold: Any) -> str:
    arguments = [_brief(value) for value in manifold._positional()]
    for field in dataclasses.fields(manifold):
        if field.repr and field.kw_only:
            value = getattr(manifold, field.name)
            if not _is_default(value, field.default):
                arguments.append(f"{field.name}={_brief(value)}")
    return f"{type(manifold).__name__}({', '.join(arguments)})"


def _brief(value: Any) -> str:
    if isinstance(value, np.dtype):
        return repr(value.name)
    if getattr(value, "ndim", 0):
        return f"{value.dtype}{list(value.shape)}"
    return str(value) if hasattr(value, "ndim") else repr(value)


def _is_default(value: Any, default: Any) -> bool:
    comparable = default is not None and isinstance(value, str | int | np.dtype)
    return value is default or (comparable and value == default)
