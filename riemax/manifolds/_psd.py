"""Positive semidefinite matrices of fixed rank, each held as a factor y of `y y'`."""

import abc
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from riemax._core.checks import check_count
from riemax._core.pytree import static
from riemax._core.tree import dot, eps
from riemax._linalg.matrix import adjoint, eye_like, mixing_matrix, skew
from riemax._linalg.matrix_functions import solve_lyapunov
from riemax._linalg.svd import polar_factor
from riemax.manifolds._base import Submanifold
from riemax.manifolds._scalars import RealOrComplex
from riemax.manifolds._smooth import distance
from riemax.manifolds._sphere import Oblique, Sphere, Spheres


def _horizontal(x: Array, v: Array) -> Array:
    """v without its part `x @ skew`, which leaves `x x'` as it is."""
    gram = adjoint(x) @ x
    # Minimisers often have lower rank; the ridge, at rounding level, keeps the equation solvable on
    # the way there.
    ridge = eps(x) * jnp.trace(gram) * eye_like(gram)
    return v - x @ skew(solve_lyapunov(gram + ridge, 2 * skew(adjoint(x) @ v)))


def _horizontal_at(x: Array) -> Callable[[Array], Array]:
    """The same as a map of v, with its eigendecomposition done once."""
    return jax.linearize(lambda v: _horizontal(x, v), x)[1]


def _align(x: Array, y: Array) -> Array:
    """The factor of `y y'` that is nearest to x."""
    return y @ polar_factor(adjoint(y) @ x)


class _Factor(RealOrComplex, Submanifold):
    n: int = static()
    k: int = static()

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("n", self.n)
        check_count("k", self.k)
        if self.k > self.n:
            raise ValueError(f"k must be at most n, got n={self.n} and k={self.k}")

    @property
    def dim(self) -> int:
        return (
            self.k * (2 * self.n - self.k)
            if self._parts == 2
            else self.k * (2 * self.n - self.k + 1) // 2
        )

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Array:
        return self.nearest(self._normal(key, (self.n, self.k), dtype))

    def _another_representative(self, x: Array) -> Array:
        return x @ mixing_matrix(self.k, x.dtype)


class FixedRankPSD(_Factor):
    """Positive semidefinite n-by-n matrices of rank k, each held as a factor y of shape (n, k).

    A cost must depend on `y @ y.T` alone. The metric is that of the factors, which is the
    Bures-Wasserstein metric of the matrices (Massart and Absil, 2020).

    Args:
        n: The number of rows and of columns.
        k: The rank, at most n.
        dtype: `complex`, or a complex type, for Hermitian matrices.

    Examples:
        >>> import jax, jax.numpy as jnp, riemax as rx
        >>> y = rx.FixedRankPSD(5, 2).random_point(jax.random.key(0))
        >>> print(jnp.linalg.matrix_rank(y @ y.T))
        2
    """

    def project(self, x: Array, v: Array) -> Array:
        return _horizontal(x, v)

    def retract(self, x: Array, v: Array) -> Array:
        return x + v

    def hessian_at(self, x: Array, g: Array) -> Callable[[Array, Array], Array]:
        horizontal = _horizontal_at(x)
        return lambda u, dg: horizontal(dg)

    def exp(self, x: Array, v: Array) -> Array:
        return x + v

    def log(self, x: Array, y: Array) -> Array:
        return _align(x, y) - x

    def dist(self, x: Array, y: Array) -> Array:
        v = self.log(x, y)
        return distance(dot(v, v))

    def nearest(self, a: Array) -> Array:
        return a

    def _scaled(self, x: Array, factor: Array) -> Array:
        return factor * x

    def _contains(self, x: Array, tol: float) -> Array:
        # Minimisers of lower rank are let in, since every operation still works there.
        return jnp.any(x != 0)


class _OnSpheres(_Factor):
    """Factors whose entries make up unit vectors, which no turn of the factor changes in length."""

    @property
    @abc.abstractmethod
    def _spheres(self) -> Spheres: ...

    @abc.abstractmethod
    def _arrange(self, a: Array) -> Array:
        """A factor, shaped like a point of the spheres."""

    @abc.abstractmethod
    def _as_factor(self, a: Array) -> Array:
        """The way back."""

    def _on_spheres(self, operation: Callable[..., Array], *factors: Array) -> Array:
        return self._as_factor(operation(*map(self._arrange, factors)))

    def project(self, x: Array, v: Array) -> Array:
        return _horizontal(x, self._on_spheres(self._spheres.project, x, v))

    def retract(self, x: Array, v: Array) -> Array:
        return self._on_spheres(self._spheres.retract, x, v)

    def hessian_at(self, x: Array, g: Array) -> Callable[[Array, Array], Array]:
        hessian = self._spheres.hessian_at(self._arrange(x), self._arrange(g))
        horizontal = _horizontal_at(x)
        return lambda u, dg: horizontal(self._on_spheres(hessian, u, dg))

    def exp(self, x: Array, v: Array) -> Array:
        return self._on_spheres(self._spheres.exp, x, v)

    def nearest(self, a: Array) -> Array:
        return self._on_spheres(self._spheres.nearest, a)

    def _contains(self, x: Array, tol: float) -> Array:
        return self._spheres.contains(self._arrange(x))


class Elliptope(_OnSpheres):
    """Correlation matrices of size n and rank k, each as an (n, k) factor y with unit rows.

    A cost must depend on `y @ y.T` alone. `Oblique(k, n)` holds the transposed factors without
    identifying those of one matrix: its steps are cheaper, but its Hessians are singular.

    Args:
        n: The number of rows and of columns.
        k: The rank, at most n.
        dtype: `complex`, or a complex type, for Hermitian matrices.

    Examples:
        >>> import jax, jax.numpy as jnp, riemax as rx
        >>> y = rx.Elliptope(4, 2).random_point(jax.random.key(0))
        >>> print(jnp.diag(y @ y.T).round(4))
        [1. 1. 1. 1.]
    """

    @property
    def dim(self) -> int:
        return super().dim - self.n

    @property
    def _spheres(self) -> Spheres:
        return Oblique(n=self.k, p=self.n, dtype=self.dtype)

    def _arrange(self, a: Array) -> Array:
        return a.T

    def _as_factor(self, a: Array) -> Array:
        return a.T


class Spectrahedron(_OnSpheres):
    """Positive semidefinite n-by-n matrices of trace 1 and rank k, each as an (n, k) factor y.

    The factor has Frobenius norm 1, and a cost must depend on `y @ y.T` alone. The metric is that
    of the factors (Journée, Bach, Absil and Sepulchre, 2010), and the distance is the Bures angle.

    Args:
        n: The number of rows and of columns.
        k: The rank, at most n.
        dtype: `complex`, or a complex type, for density matrices.

    Examples:
        >>> import jax, jax.numpy as jnp, riemax as rx
        >>> y = rx.Spectrahedron(4, 2).random_point(jax.random.key(0))
        >>> print(f"{jnp.trace(y @ y.T):.4f}")
        1.0000
    """

    @property
    def dim(self) -> int:
        return super().dim - 1

    @property
    def _spheres(self) -> Spheres:
        return Sphere(n=self.n * self.k, dtype=self.dtype)

    def _arrange(self, a: Array) -> Array:
        return a.ravel()

    def _as_factor(self, a: Array) -> Array:
        return a.reshape(self.n, self.k)

    def log(self, x: Array, y: Array) -> Array:
        return self._on_spheres(self._spheres.log, x, _align(x, y))

    def dist(self, x: Array, y: Array) -> Array:
        return self._spheres.dist(x.ravel(), _align(x, y).ravel())
