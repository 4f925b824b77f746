"""What makes the values of a subproblem valid, and the error for each fault."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from riemax._core import tree


class Checks(NamedTuple):
    """Which of the input's values are sound."""

    finite_a: Array
    symmetric: Array
    finite_b: Array
    radius: Array
    norm: Array
    x0: Array
    tol: Array

    @classmethod
    def of(
        cls, size: Array, symmetric: Array, b: Array, radius: Array, tol: Array, factor: Any = None, x0: Any = None
    ) -> "Checks":
        """`size` and `symmetric` describe A, and `factor` is that of the norm."""
        return cls(
            finite_a=jnp.isfinite(size),
            symmetric=symmetric,
            finite_b=tree.all_finite(b),
            radius=(radius > 0) & (radius < jnp.inf),
            norm=tree.all_finite(factor),
            x0=tree.all_finite(x0),
            tol=tol > 0,
        )

    def all(self) -> Array:
        return jnp.array(self).all()

    def raise_first_fault(self, point: str) -> None:
        """`point` is the name under which the user gave x0."""
        messages = (
            "A must be finite, got NaN or infinity",
            "A must be symmetric to rounding; (A + A.T) / 2 has the same quadratic form",
            "b must be finite, got NaN or infinity",
            "radius must be positive and finite in the dtype of A and b",
            "norm must be symmetric positive definite",
            f"{point} must be finite, got NaN or infinity",
            "tol must be positive in the dtype of A and b",
        )
        for sound, message in zip(self, messages):
            if not sound:
                raise ValueError(message)
