"""The orthogonal, unitary and Euclidean groups."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from riemax._core.checks import check_choice
from riemax._core.pytree import static
from riemax._core.tree import Tree, dot
from riemax._linalg import lapack
from riemax._linalg.matrix import abs2, adjoint, eye_like, skew
from riemax._linalg.matrix_functions import expm, log_unitary
from riemax._linalg.orthonormal import q_factor, q_factor_after_step
from riemax._linalg.svd import polar_factor
from riemax.manifolds._base import Manifold
from riemax.manifolds._calls.operations import operation
from riemax.manifolds._euclidean import Euclidean
from riemax.manifolds._product import Product
from riemax.manifolds._smooth import cos_sinc, distance
from riemax.manifolds._stiefel import Frames


def _givens(x: Array, omega: Array) -> Array:
    """x times one plane rotation for each entry above the diagonal of the skew matrix omega."""
    planes = np.stack(np.triu_indices(len(x), 1), axis=1).astype("int32")
    angles = omega[planes[:, 0], planes[:, 1]]
    cos, sinc = cos_sinc(abs2(angles))
    rotations = jnp.array([[cos, angles * sinc], [-angles.conj() * sinc, cos]]).transpose(2, 0, 1)

    def turn(y: Array, step: tuple[Any, Array]) -> tuple[Array, None]:
        plane, rotation = step
        return y.at[:, plane].set(y[:, plane] @ rotation, unique_indices=True), None

    return lax.scan(turn, x * jnp.exp(jnp.diagonal(omega)), (planes, rotations))[0]


def _orientation(x: Array) -> Array:
    return jnp.sign(lapack.det(lax.stop_gradient(x)))


def _orient(x: Array, sign: Any) -> Array:
    """The orthogonal matrix x, with its last column negated if its determinant is not `sign`."""
    return x * jnp.where(np.arange(len(x)) == len(x) - 1, sign * _orientation(x), 1)


class _Group(Frames):
    """Square matrices with orthonormal columns.

    A tangent vector at x is `x @ omega`, with omega skew.
    """

    _RETRACTIONS: ClassVar[tuple[str, ...]] = (*Frames._RETRACTIONS, "givens")
    _PARTS: ClassVar[int] = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._parts != self._PARTS:
            kind, other = ("real", "Unitary") if self._PARTS == 1 else ("complex", "Orthogonal")
            raise TypeError(
                f"dtype must be {kind} on {type(self).__name__}, got {self.dtype}; see rx.{other}"
            )

    @property
    def dim(self) -> int:
        return self.n**2 if self._parts == 2 else math.comb(self.n, 2)

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Array:
        return q_factor(self._normal(key, (self.n, self.n), dtype))

    def project(self, x: Array, v: Array) -> Array:
        return x @ skew(adjoint(x) @ v)

    def retract(self, x: Array, v: Array) -> Array:
        y = (
            q_factor_after_step(_givens(x, skew(adjoint(x) @ v)))
            if self.retraction == "givens"
            else super().retract(x, v)
        )
        # Rounding can lose x in a huge step, and with it the sign of the determinant.
        return y if self._parts == 2 else _orient(y, self._component(x))

    def _component(self, x: Array) -> Any:
        return _orientation(x)

    def exp(self, x: Array, v: Array) -> Array:
        return q_factor_after_step(x @ expm(skew(adjoint(x) @ v)))

    def log(self, x: Array, y: Array) -> Array:
        return x @ log_unitary(adjoint(x) @ y)

    def dist(self, x: Array, y: Array) -> Array:
        omega = log_unitary(adjoint(x) @ y)
        return distance(dot(omega, omega))

    def parallel_transport(self, x: Array, y: Array, v: Array) -> Array:
        halfway = expm(log_unitary(adjoint(x) @ y) / 2)
        return y @ skew(adjoint(x @ halfway) @ v @ halfway)


class Orthogonal(_Group):
    """Orthogonal n-by-n matrices, with the metric of the ambient space.

    The determinants 1 and -1 make two components, and no step leads from one to the other: solve
    from a start in each. Between them `dist` is infinite and `log` is NaN.

    Args:
        n: The number of rows and of columns.
        retraction: `"qr"`, `"polar"`, `"cayley"`, `"exp"` or `"givens"`.

    Examples:
        >>> import riemax as rx
        >>> print(rx.Orthogonal(2).contains([[1, 0], [0, -1]]))  # A reflection.
        True
    """

    def dist(self, x: Array, y: Array) -> Array:
        return jnp.where(_orientation(x.T @ y) < 0, jnp.inf, super().dist(x, y))


class SpecialOrthogonal(_Group):
    """Rotations: orthogonal n-by-n matrices with determinant 1.

    The metric is that of the ambient space, so a turn by the angle t in one plane has length
    `sqrt(2) t`.

    Args:
        n: The number of rows and of columns.
        retraction: `"qr"`, `"polar"`, `"cayley"`, `"exp"` or `"givens"`.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> quarter_turn = [[0, -1], [1, 0]]
        >>> print(f"{rx.SpecialOrthogonal(2).dist(jnp.eye(2), quarter_turn) / 2**0.5:.4f}")
        1.5708
    """

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Array:
        return _orient(super().random_point(key, dtype), 1)

    def _component(self, x: Array) -> Any:
        return 1

    def nearest(self, a: Array) -> Array:
        return polar_factor(a, True)

    def _contains(self, x: Array, tol: float) -> Array:
        return super()._contains(x, tol) & (_orientation(x) > 0)


class Unitary(_Group):
    """Unitary n-by-n matrices, with the metric of the ambient space.

    Args:
        n: The number of rows and of columns.
        retraction: `"qr"`, `"polar"`, `"cayley"`, `"exp"` or `"givens"`.
        dtype: A complex type, which sets the precision of random points.

    Examples:
        >>> import riemax as rx
        >>> print(rx.Unitary(2).contains([[0, 1j], [1j, 0]]))
        True
    """

    _PARTS: ClassVar[int] = 2

    dtype: Any = static(default=complex, kw_only=True)


class SpecialEuclidean(Product):
    """Rigid motions, each a tuple `(rotation, translation)` of shapes (n, n) and (n,).

    The metric is that of the product, so geodesics turn and shift independently, and depend on the
    origin of the coordinates. A screw motion does not: it keeps its velocity in the frame of the
    moving body. `screw_exp` and `screw_log` follow those, and so do the steps of solvers.

    Args:
        n: The dimension of the space that moves.
        retraction: `"screw"` for `screw_exp`. Otherwise the translation moves in a straight line,
            and the rotation by `"qr"`, `"polar"`, `"cayley"`, `"exp"` or `"givens"`.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> motions = rx.SpecialEuclidean(2)
        >>> start, end = (jnp.eye(2), jnp.zeros(2)), ([[0, -1], [1, 0]], [1, 1])
        >>> spin, shift = motions.screw_log(start, end)
        >>> rotation, translation = motions.screw_exp(start, (spin / 2, shift / 2))
        >>> print(translation.round(3))  # Halfway along a quarter of a circle.
        [0.707 0.293]
    """

    _by_screws: bool = static(default=False, kw_only=True)

    def __init__(self, n: int, *, retraction: str = "qr") -> None:
        check_choice("retraction", retraction, (*_Group._RETRACTIONS, "screw"))
        by_screws = retraction == "screw"
        rotations = SpecialOrthogonal(n, retraction="exp" if by_screws else retraction)
        self._set(manifolds=(rotations, Euclidean(n)), _by_screws=by_screws)

    def __repr__(self) -> str:
        rotations = self.manifolds[0]
        shown = rotations._replace(retraction="screw") if self._by_screws else rotations
        return repr(shown).replace("SpecialOrthogonal", type(self).__name__)

    def retract(self, x: Tree, v: Tree) -> Tree:
        return self.screw_exp(x, v) if self._by_screws else super().retract(x, v)

    @operation()
    def screw_exp(self, x: Tree, v: Tree) -> Tree:
        """The end of the screw motion from x with velocity v: the exponential of the group."""
        (rotation, translation), (spin, shift) = x, v
        swept = _mean_rotation(skew(rotation.T @ spin))
        turned = self.manifolds[0].exp(rotation, spin)
        return turned, translation + rotation @ (swept @ (rotation.T @ shift))

    @operation()
    def screw_log(self, x: Tree, y: Tree) -> Tree:
        """The v with `screw_exp(x, v) = y` that turns least."""
        (rotation, translation), (turned, moved) = x, y
        omega = log_unitary(rotation.T @ turned)
        shift = lapack.solve(_mean_rotation(omega), rotation.T @ (moved - translation))
        return rotation @ omega, rotation @ shift

    def _take_step(self, x: Tree, v: Tree) -> Tree:
        return self.screw_exp(x, v) if self._by_screws else super()._take_step(x, v)

    def _for_solvers(self) -> Manifold:
        if type(self) is not SpecialEuclidean:  # A subclass may have operations of its own.
            return self
        rotations, translations = self.manifolds
        return Screws((rotations._replace(retraction="cayley"), translations))


def _mean_rotation(omega: Array) -> Array:
    """The integral of `expm(t omega)` from 0 to 1."""
    n, zero = len(omega), jnp.zeros_like(omega)
    return expm(jnp.block([[omega, eye_like(omega)], [zero, zero]]))[:n, n:]


class Screws(Product):
    """Rigid motions for solvers, whose steps are screw motions, so that no origin is special."""

    def retract(self, x: Tree, v: Tree) -> Tree:
        """By the Cayley transform of the whole motion."""
        (rotation, translation), (spin, shift) = x, v
        turned = self.manifolds[0].retract(rotation, spin)
        return turned, translation + (shift + turned @ (rotation.T @ shift)) / 2
