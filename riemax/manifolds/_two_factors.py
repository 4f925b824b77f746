"""A matrix of low rank, held as the two factors of low-rank adaptation. Only optimizers use it."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from riemax._core import tree
from riemax._linalg import lapack
from riemax._linalg.matrix import adjoint, eye_like
from riemax.manifolds._base import Manifold
from riemax.manifolds._fixed_rank import FixedRank

Pair: TypeAlias = tuple[Array, Array]


class TwoFactors(Manifold):
    """Pairs (A, B) that stand for `A @ B`, of any rank up to k, so either may be 0.

    The metric is `|dA B|^2 + |A dB|^2`, so steps do not depend on how the two share their size:
    Zhang and Pilanci, Riemannian preconditioned LoRA for fine-tuning foundation models (2024).
    """

    matrices: FixedRank

    def __repr__(self) -> str:
        return repr(self.matrices)

    @property
    def dim(self) -> int:
        return self.matrices.dim

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Pair:
        u, s, v = self.matrices.random_point(key, dtype)
        return u, s @ adjoint(v)

    def inner(self, x: Pair, u: Pair, v: Pair) -> Array:
        of_a, of_b = _weights(x)
        return tree.dot(u, (v[0] @ of_a, of_b @ v[1]))

    def egrad_to_rgrad(self, x: Pair, g: Pair) -> Pair:
        of_a, of_b = jax.tree.map(lapack.inv, _weights(x))
        return g[0] @ of_a, of_b @ g[1]

    def project(self, x: Pair, v: Pair) -> Pair:
        return v

    def retract(self, x: Pair, v: Pair) -> Pair:
        """A changes by at most its own size, so that `dA dB` cannot outweigh `A dB`."""
        excess = tree.divide(tree.norm(v[0]), tree.norm(x[0]))
        return x[0] + v[0] / jnp.maximum(excess, 1), x[1] + v[1]

    def connection(self, x: Pair, u: Pair, v: Pair, dv: Pair) -> Pair:
        raise self._no_formula("connection")

    def nearest(self, a: Pair) -> Pair:
        return a

    def _outward(self, x: Pair) -> Pair:
        return tree.scale(1 / 2, x)


def _weights(x: Pair) -> Pair:
    """`B B'` and `A'A`, each plus its mean eigenvalue, which keeps it definite at any rank."""

    def damped(gram: Array) -> Array:
        mean = jnp.trace(gram).real / len(gram)
        return (gram + jnp.where(mean > 0, mean, 1) * eye_like(gram)) / 2

    return damped(x[1] @ adjoint(x[1])), damped(adjoint(x[0]) @ x[0])
