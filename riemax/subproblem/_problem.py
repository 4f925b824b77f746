"""The problem as methods see it: radius 1, size about 1, and the Euclidean norm."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.pytree import Pytree, static
from riemax._linalg.krylov_trs import Candidate
from riemax._linalg.lanczos import Budget, budget
from riemax._linalg.operators import Operator, SparseOperator

# A matrix is symmetric to rounding if it differs from its transpose by at most this many ulps of its size.
ASYMMETRY_ULPS = 1000
# The gap is twice the residual plus twice the slack of the spectral bound, each with a few sources.
_SHARES_OF_TOLERANCE = 8


class UnitProblem(Pytree):
    """Minimise `x'Ax / 2 + b'x` on the unit sphere or ball, where A is `operator / scale`."""

    operator: Operator
    scale: Array
    b: Array
    x0: Array | None
    key: Any  # `None` will do for a method that draws nothing.
    tol: Array
    ball: bool = static()
    certify: bool = static()
    single_start: bool = static(default=False)  # Whether descent from x0 is known to reach the global minimiser.

    @property
    def accuracy(self) -> Array:
        """What a method must reach in the residual and the spectral bound, relative to `|A| + |b|`."""
        return jnp.maximum(self.tol / _SHARES_OF_TOLERANCE, tree.eps(self.b))

    def product(self, v: Array) -> Array:
        return (self.operator @ v) / self.scale

    def limits(self, steps: int | None = None, vectors: int | None = None) -> Budget:
        """The bounds on a Lanczos process with this matrix."""
        return budget(len(self.b), steps, vectors, sum(jnp.size(leaf) for leaf in jax.tree.leaves(self.operator)))

    def noise(self, stream: int) -> Array:
        """A standard normal vector; independent ones for different streams."""
        return jax.random.normal(jax.random.fold_in(self.key, stream), self.b.shape, self.b.dtype)


class Method(Pytree, abc.ABC):
    """A way to solve trust-region subproblems. The methods that a subclass would need are private."""

    def _bind(self, b: Array, ball: bool, has_norm: bool) -> "Method":
        """This method for vectors like b, with the arrays that its functions read as leaves. Raises if it is unfit."""
        return self

    def _represent(self, operator: Operator, b: Array) -> Operator:
        """The form of the matrix that this method works on."""
        return operator

    def _inspect(self, operator: Operator, b: Array) -> tuple[Array, Array, Any]:
        """The rough size of a matrix, whether it is symmetric, and the products that it took to tell."""
        if isinstance(operator, SparseOperator) and operator.transpose is None:
            entries = [a for a in jax.tree.leaves(operator) if a.dtype == b.dtype]
            return jnp.array([(a.max(initial=0), -a.min(initial=0)) for a in entries]).max(), jnp.array(True), 0
        probes = tree.scramble((2, len(b)), b.dtype)
        images = jax.lax.map(lambda v: operator @ v, probes)
        size = jnp.max(abs(images))
        images = images / jnp.where(size > 0, size, 1)
        asymmetry = tree.dot(probes[0], images[1]) - tree.dot(probes[1], images[0])
        return size, abs(asymmetry) <= ASYMMETRY_ULPS * tree.eps(b) * tree.norm(images), 2

    @abc.abstractmethod
    def _solve(self, problem: UnitProblem) -> Candidate: ...
