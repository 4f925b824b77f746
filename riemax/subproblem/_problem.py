"""The problem as methods see it: radius 1, size about 1, and the Euclidean norm."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.pytree import Pytree, static
from riemax._linalg.krylov.lanczos import Budget, SymmetricMap, budget
from riemax._linalg.operators import Operator

# The gap is twice the residual plus twice the slack of the spectral bound, each with a few sources.
_SHARES_OF_TOLERANCE = 8


class Units(NamedTuple):
    """The unit problem has the matrix `A / scale` and the gradient `b / radius / scale`."""

    scale: Array
    radius: Array
    valid: Array  # Whether the input is.
    is_zero: Array  # Whether A and b are.

    @classmethod
    def of(cls, matrix_size: Array, b: Array, radius: Array, valid: Array) -> "Units":
        size = jnp.maximum(matrix_size, jnp.max(abs(b), 0) / radius)
        # NaN ends every loop at once, so a bad instance does not hold up its batch.
        scale = jnp.where(valid, jnp.where(size > 0, size, 1), jnp.nan)
        return cls(scale, radius, valid, size == 0)

    def gradient(self, b: Array) -> Array:
        """An entry that is not 0 stays so."""
        size = jnp.maximum(abs(b) / self.radius / self.scale, jnp.finfo(b.dtype).tiny)
        return jnp.sign(b) * size


class UnitProblem(Pytree):
    """Minimise `x'Ax / 2 + b'x` on the unit sphere or ball, where A is `operator / scale`."""

    operator: Operator
    scale: Array
    b: Array
    tol: Array
    ball: bool = static()
    certify: bool = static()
    key: Any = None  # For a method that draws random vectors.
    x0: Array | None = None
    sure_start: Array | None = None  # A point from which descent reaches the global minimiser.
    patience: Array | None = None  # The steps after which Lanczos's method gives up early.
    scale_of_zero: Any = 0.0  # What an optimum is compared with if it cannot be told from 0.

    @property
    def accuracy(self) -> Array:
        """What a method must reach in the residual and the spectral bound, over `|A| + |b|`."""
        return jnp.maximum(self.tol / _SHARES_OF_TOLERANCE, tree.eps(self.b))

    def product(self, v: Array) -> Array:
        return (self.operator @ v) / self.scale

    @property
    def symmetric_map(self) -> SymmetricMap:
        return SymmetricMap(self.product)

    def limits(self, steps: int | None = None, vectors: int | None = None) -> Budget:
        """The bounds on a Lanczos process with this matrix."""
        entries = sum(jnp.size(leaf) for leaf in jax.tree.leaves(self.operator))
        return budget(len(self.b), steps, vectors, entries)._replace(patience=self.patience)

    def noise(self, stream: int) -> Array:
        """A standard normal vector; independent ones for different streams."""
        return jax.random.normal(jax.random.fold_in(self.key, stream), self.b.shape, self.b.dtype)
