"""A mark for the costs of riemax's own applications, for which a level point is a minimum."""

from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])


def analytic(cost: F) -> F:
    """Declare that a cost has no plateau: if it is level around one point, it is constant."""
    vars(cost)["_is_analytic"] = True
    return cost


def is_analytic(cost: Any) -> bool:
    return getattr(cost, "_is_analytic", False) is True
