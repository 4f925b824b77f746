"""From the units of the input to a problem of radius 1 and size about 1, and back."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from riemax._core.status import Status, first_status
from riemax.subproblem._result import Solution


class Units(NamedTuple):
    """The unit problem has the matrix `A / scale` and the gradient `b / radius / scale`."""

    scale: Array
    radius: Array
    valid: Array
    is_zero: Array  # Whether A and b are.

    @classmethod
    def of(cls, matrix_size: Array, b: Array, radius: Array, valid: Array) -> "Units":
        size = jnp.maximum(matrix_size, jnp.max(abs(b)) / radius)
        # NaN ends every loop at once, so a bad instance does not hold up its batch.
        scale = jnp.where(valid, jnp.where(size > 0, size, 1), jnp.nan)
        return cls(scale, radius, valid, size == 0)

    def gradient(self, b: Array) -> Array:
        return b / self.radius / self.scale

    def restore(self, unit: Solution) -> Solution:
        """The solution of the given problem, from that of the unit problem."""
        scale, radius = self.scale, self.radius
        value = scale * radius * unit.value * radius
        gap = jnp.where(self.is_zero, 0, scale * radius * unit.gap * radius)
        status = first_status(
            (~self.valid, Status.INVALID_INPUT), (~jnp.isfinite(value), Status.NON_FINITE), otherwise=unit.status
        )
        return unit._replace(
            x=jnp.where(self.valid, radius * unit.x, jnp.nan),
            value=value,
            multiplier=scale * unit.multiplier,
            residual=scale * radius * unit.residual,
            gap=jnp.where(self.valid & (gap >= 0), gap, jnp.inf),
            hard_case=unit.hard_case & self.valid,
            on_boundary=unit.on_boundary & self.valid,
            status=status,
        )
