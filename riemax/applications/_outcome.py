"""The base of what the applications return."""

import dataclasses
from typing import dataclass_transform

import jax


@dataclass_transform(frozen_default=True)
class Outcome:
    """Makes each subclass a frozen dataclass and a pytree.

    Unlike a tuple, it can gain a field and break no caller.
    """

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))
