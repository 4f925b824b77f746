"""Norms as penalties. Their proximal maps shrink entries, groups or singular values towards 0.

Parikh and Boyd, Proximal algorithms (2014), sections 6.5 and 6.7.
"""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemax._core import tree
from riemax._core.arrays import as_array
from riemax._core.checks import check_range
from riemax._core.pytree import static
from riemax._core.tree import Tree
from riemax._jax.compilation import precise
from riemax._linalg.matrix import abs2, adjoint, skew, sym
from riemax._linalg.svd import singular_values, thin_svd
from riemax.penalties._base import Penalty


class _Norm(Penalty):
    """A weighted sum of the sizes of the pieces of each array of a point."""

    weight: Any

    _is_finite_everywhere: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not isinstance(self.weight, int | float):
            self._set(weight=as_array(self.weight, "weight"))
        check_range("weight", self.weight, closed=True)

    @abc.abstractmethod
    def _sizes(self, a: Array) -> Array: ...

    @abc.abstractmethod
    def _shrink(self, a: Array, threshold: Array) -> Array: ...

    @precise
    def value(self, x: Tree) -> Array:
        weighted = lambda a: jnp.sum(self._weights(a) * self._sizes(a))
        return tree.total(jax.tree.map(weighted, x))

    @precise
    def prox(self, x: Tree, step: Array) -> Tree:
        shrink = lambda a: self._shrink(a, (step * self._weights(a)).astype(a.real.dtype))
        return jax.tree.map(shrink, x)

    def _is_valid(self) -> Array:
        return jnp.all(jnp.asarray(self.weight) >= 0)

    def _weights(self, a: Array) -> Array:
        """One for each piece."""
        shape, given = jax.eval_shape(self._sizes, a).shape, np.shape(self.weight)
        try:
            return jnp.broadcast_to(jnp.asarray(self.weight, a.real.dtype), shape)
        except ValueError:
            raise ValueError(f"weight must broadcast to the shape {shape}, got {given}") from None


def _shrunk(a: Array, size: Array, threshold: Array) -> Array:
    """a, with its size less the threshold, or else exactly 0."""
    return jnp.where(size < threshold, 0, a - threshold * tree.divide(a, size))


class L1(_Norm):
    """`sum(weight * abs(x))`, which sets entries to zero.

    Args:
        weight: At least 0: a number, or an array that broadcasts to the shape of x.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> print(rx.penalties.L1(1.0).prox(jnp.array([-3.0, 0.5, 2.0]), 1.0))
        [-2.  0.  1.]
    """

    def _sizes(self, a: Array) -> Array:
        return tree.safe_sqrt(abs2(a)) if jnp.iscomplexobj(a) else abs(a)

    def _shrink(self, a: Array, threshold: Array) -> Array:
        return _shrunk(a, self._sizes(a), threshold)


class GroupL1(_Norm):
    """`sum(weight * norm(x, axis))`, which sets whole groups to zero: by default, rows.

    Args:
        weight: At least 0: a number, or one for each group.
        axis: The axis, or the axes, along which a group lies.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> print(rx.penalties.GroupL1(5.0).prox(jnp.array([[6.0, 8.0], [1.0, 2.0]]), 1.0))
        [[3. 4.]
         [0. 0.]]
    """

    axis: int | tuple[int, ...] = static(default=-1)

    def _sizes(self, a: Array) -> Array:
        return tree.safe_sqrt(abs2(a).sum(self.axis))

    def _shrink(self, a: Array, threshold: Array) -> Array:
        per_entry = lambda per_group: jnp.expand_dims(per_group, self.axis)
        return _shrunk(a, per_entry(self._sizes(a)), per_entry(threshold))


class Nuclear(_Norm):
    """`weight` times the sum of the singular values of x, which lowers its rank.

    Args:
        weight: At least 0: a number, or one for each matrix of a stack.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> shrunk = rx.penalties.Nuclear(2.0).prox(jnp.array([[2.0, 1.0], [1.0, 2.0]]), 1.0)
        >>> print(shrunk.round(3))
        [[0.5 0.5]
         [0.5 0.5]]
    """

    def _sizes(self, a: Array) -> Array:
        if a.ndim < 2:
            raise ValueError(f"Nuclear needs a matrix, got an array of shape {a.shape}")
        return jnp.vectorize(singular_values, signature="(m,n)->(k)")(a).sum(-1)

    def _shrink(self, a: Array, threshold: Array) -> Array:
        return jnp.vectorize(_shrink_spectrum, signature="(m,n),()->(m,n)")(a, threshold)


@jax.custom_jvp
def _shrink_spectrum(a: Array, threshold: Array) -> Array:
    u, s, vh = thin_svd(a)
    return u * jnp.maximum(s - threshold, 0) @ vh


@_shrink_spectrum.defjvp
@precise
def _shrink_spectrum_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """By divided differences, which stay finite where singular values repeat or vanish."""
    (a, threshold), (da, dthreshold) = primals, tangents
    u, s, vh = thin_svd(a)
    kept, shrunk = s >= threshold, jnp.maximum(s - threshold, 0)
    both_kept = kept[:, None] & kept

    of_differences = jnp.where(both_kept, 1, tree.divide(shrunk[:, None] - shrunk, s[:, None] - s))
    lost = s - shrunk
    of_sums = jnp.where(
        kept[:, None] | kept, 1 - tree.divide(lost[:, None] + lost, s[:, None] + s), 0
    )
    ratios = jnp.where(kept, 1 - tree.divide(lost, s), 0)

    core = adjoint(u) @ da @ adjoint(vh)
    within = of_differences * sym(core) + of_sums * skew(core) - jnp.diag(kept * dthreshold)
    beside = (da @ adjoint(vh) - u @ core) * ratios @ vh
    beside += u * ratios @ (adjoint(u) @ da - core @ vh)
    return u * shrunk @ vh, u @ within @ vh + beside
