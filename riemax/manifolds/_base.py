"""The manifold interface, and what follows from its primitives."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from riemax._core import tree
from riemax._core.checks import check_type
from riemax._core.pytree import Pytree, is_users
from riemax._core.tree import Tree
from riemax.manifolds._calls.operations import compile_operations, operation
from riemax.manifolds._calls.shapes import shaped_like_a_point, shaped_like_a_point_or_none
from riemax.manifolds._calls.users import stamped
from riemax.manifolds._repr import as_call, positional_fields


@compile_operations
class Manifold(Pytree, abc.ABC):
    """A Riemannian manifold: an immutable pytree whose operations are compiled.

    A point is a pytree of arrays. A tangent vector is the velocity of those arrays along a curve,
    so it has the same structure and shapes. The formulas of a subclass must stay smooth just off
    the manifold, since autodiff reads them there. For the metric of the ambient space, subclass
    `Submanifold`.

    Every operation takes leading batch axes, which broadcast as in NumPy. A subclass writes its
    formulas for one point, and gets that for free.

    Examples:
        >>> import jax, riemax as rx
        >>> manifold = rx.Sphere(3)
        >>> x = manifold.random_point(jax.random.key(0))
        >>> v = manifold.random_tangent(jax.random.key(1), x)
        >>> print(manifold.contains(x + v), manifold.contains(manifold.retract(x, v)))
        False True
    """

    _is_bounded: ClassVar[bool] = False  # If so, no step can overflow.

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        compile_operations(cls)
        cls._has_users_code |= is_users(cls)

    def _as_of_now(self) -> Any:
        return stamped(self) if is_users(type(self)) else self._with_closed_functions()

    def _with_closed_functions(self) -> "Manifold":
        """Of a class that holds users' functions."""
        return self

    def _run_functions(self) -> Any:
        """The results of those functions, for the stamp of a user's subclass."""

    def __repr__(self) -> str:
        return as_call(self)

    def _positional(self) -> list[object]:
        """The positional arguments that `repr` shows."""
        return positional_fields(self)

    @property
    @abc.abstractmethod
    def dim(self) -> int:
        """The real dimension."""

    @abc.abstractmethod
    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Tree:
        """A random point for each key. `dtype` sets its precision."""

    @abc.abstractmethod
    def inner(self, x: Tree, u: Tree, v: Tree) -> Array:
        """The metric at x, a real number."""

    @abc.abstractmethod
    def project(self, x: Tree, v: Tree) -> Tree:
        """The tangent vector at x nearest, in the metric, to the ambient vector v."""

    @abc.abstractmethod
    def retract(self, x: Tree, v: Tree) -> Tree:
        """The point reached from x along the tangent vector v."""

    @abc.abstractmethod
    def egrad_to_rgrad(self, x: Tree, g: Tree) -> Tree:
        """The Riemannian gradient from the Euclidean one.

        For complex x, the Euclidean gradient is the conjugate of `jax.grad`.
        """

    @abc.abstractmethod
    def connection(self, x: Tree, u: Tree, v: Tree, dv: Tree) -> Tree:
        """The covariant derivative of a vector field along u.

        At x the field has the value v, and the ordinary derivative dv along u.
        """

    def hessian_at(self, x: Tree, g: Tree) -> Callable[[Tree, Tree], Tree]:
        """The map `(u, dg) -> Hess f(x)[u]`.

        Here g is the Euclidean gradient, and dg its derivative along u.

        It follows from `connection`. Override it where a formula is cheaper; work done before
        returning the map is shared by all Hessian products at x.
        """
        gradient, derivative = jax.linearize(self.egrad_to_rgrad, x, g)
        return lambda u, dg: self.connection(x, u, gradient, derivative(u, dg))

    def norm(self, x: Tree, v: Tree) -> Array:
        """The length of the tangent vector v."""
        return tree.safe_sqrt(self.inner(x, v, v))

    def random_tangent(self, key: Array, x: Tree) -> Tree:
        """A random tangent vector of unit norm."""
        # A second stream, so that the key that drew x does not draw x's own normal direction.
        v = self.project(x, tree.normal_like(jax.random.fold_in(key, 1), x))
        return tree.scale(tree.divide(1, self.norm(x, v)) if self.dim else 0, v)

    def transport(self, x: Tree, y: Tree, v: Tree) -> Tree:
        """Carry the tangent vector v from x to y, linearly."""
        return self.project(y, v)

    def exp(self, x: Tree, v: Tree) -> Tree:
        """The end of the geodesic from x with velocity v."""
        raise self._no_formula("exp")

    def log(self, x: Tree, y: Tree) -> Tree:
        """A shortest tangent vector v with `exp(x, v) = y`."""
        raise self._no_formula("log")

    def dist(self, x: Tree, y: Tree) -> Array:
        """The geodesic distance."""
        raise self._no_formula("dist")

    @operation(gives_point=True, t=0)
    def geodesic(self, x: Tree, y: Tree, t: ArrayLike) -> Tree:
        """The point at the share t of the way from x to y, on the geodesic that `log` starts."""
        return self.exp(x, tree.scale(t, self.log(x, y)))

    def parallel_transport(self, x: Tree, y: Tree, v: Tree) -> Tree:
        """Carry the tangent vector v from x to y along that geodesic, keeping inner products."""
        raise self._no_formula("parallel_transport")

    def nearest(self, a: Tree) -> Tree:
        """Put the ambient array a on the manifold."""
        raise self._no_formula("nearest")

    def contains(self, x: Tree) -> Array:
        """Whether x is a point, to a tolerance that fits its dtype and size."""
        x = shaped_like_a_point_or_none(self, x)
        if x is None:
            return jnp.array(False)
        return tree.all_finite(x) & self._contains(x, membership_tolerance(x))

    def _contains(self, x: Tree, tol: float) -> Array:
        """`contains` for a finite x of the right shape.

        By default, points are what a zero step leaves in place.
        """
        return tree.norm(tree.sub(self.retract(x, tree.zeros_like(x)), x)) <= tol * tree.norm(x)

    def _take_step(self, x: Tree, v: Tree) -> Tree:
        """A retraction for an optimizer: safe for any step, and seldom making a GPU wait.

        A point at rest is not even rounded anew, since factors would drift.
        """
        return tree.where(tree.largest(v) == 0, tree.add(x, v), self.retract(x, v))

    def _storable(self, x: Tree, error: Tree) -> Tree:
        """x, moved from the edge of an open manifold so far that these errors cannot cross it."""
        return x

    def _outward(self, x: Tree) -> Tree:
        """The tangent vector along which x grows, and against which weight decay acts."""
        one = jnp.ones_like(tree.largest(x))
        velocity = jax.jvp(lambda factor: self._scaled(x, factor), (one,), (one,))[1]
        return self.project(x, x if velocity is None else velocity)

    def _restore(self, x: Tree) -> Tree:
        """The point that x was before rounding. It mends equations, never inequalities."""
        return self.retract(x, tree.zeros_like(x))

    def _carry_from(self, other: Any, x: Tree) -> Tree:
        """The point that x becomes when training changes the leaves of `other` into this one's."""
        return self.nearest(x)

    def _sizes(self, x: Tree, v: Tree) -> Tree:
        """For each entry of v, the length per dimension of its part.

        Parts are what may have units of their own: the factors of a product, and the entries of a
        vector space. Scaling each part by a number keeps a vector tangent.
        """
        scale = tree.largest(v)
        size = scale * self.norm(x, tree.scale(tree.divide(1, scale), v)) / max(self.dim, 1) ** 0.5
        return jax.tree.map(lambda a: jnp.full(a.shape, size, a.real.dtype), v)

    def _blocks(self, x: Tree) -> tuple[Tree, np.ndarray]:
        """As a product of small factors: the factor of each entry of x, and their dimensions."""
        return jax.tree.map(lambda a: np.zeros(a.shape, int), x), np.array([self.dim])

    def _another_representative(self, x: Tree) -> Tree | None:
        """On a quotient, other arrays that stand for the same point. Elsewhere None."""
        return None

    def _scaled(self, x: Tree, factor: Array) -> Tree | None:
        """On a cone of fixed rank, the point `factor` times as far from its tip. Elsewhere None."""
        return None

    def _for_solvers(self) -> "Manifold":
        """The same manifold and metric, with the retraction that solvers follow."""
        return self

    def _as_ambient(self, a: Any) -> Tree:
        """The argument of `nearest`, as arrays shaped like a point or a batch of them."""
        return shaped_like_a_point(self, a, "a", batched=True)

    def _no_formula(self, operation: str) -> NotImplementedError:
        return NotImplementedError(f"{type(self).__name__} has no formula for `{operation}`")


class Submanifold(Manifold):
    """A manifold with the metric of its ambient space.

    A subclass needs only `dim`, `project`, `retract` and `random_point` to work with every solver.

    Examples:
        >>> import jax, jax.numpy as jnp, riemax as rx
        >>> class ZeroSum(rx.Submanifold):
        ...     n: int
        ...     dim = property(lambda self: self.n - 1)
        ...     def project(self, x, v):
        ...         return v - v.mean()
        ...     def retract(self, x, v):
        ...         return self.project(x, x + v)
        ...     def random_point(self, key, dtype=None):
        ...         x = jax.random.normal(key, (self.n,), dtype)
        ...         return x - x.mean()
        >>> print(rx.grad(lambda x: x[0], ZeroSum(2))(jnp.zeros(2)))
        [ 0.5 -0.5]
    """

    def inner(self, x: Tree, u: Tree, v: Tree) -> Array:
        return tree.dot(u, v)

    def egrad_to_rgrad(self, x: Tree, g: Tree) -> Tree:
        return self.project(x, g)

    def connection(self, x: Tree, u: Tree, v: Tree, dv: Tree) -> Tree:
        return self.project(x, dv)


def equal_blocks(x: Array, shape: tuple[int, ...], dim: int) -> tuple[np.ndarray, np.ndarray]:
    """`_blocks` for an array of factors of this shape, which broadcasts to that of x."""
    labels = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    return np.broadcast_to(labels, x.shape), np.full(labels.size, dim // labels.size)


def membership_tolerance(x: Tree) -> float:
    """The relative defect that rounding explains: a random walk along the longest axis."""
    longest = max(max(leaf.shape, default=1) for leaf in jax.tree.leaves(x))
    return tree.eps(x) * (100 + 10 * longest**0.5)


def as_point(manifold: Manifold, x: Tree, name: str = "x") -> Tree:
    """A user's x as inexact JAX arrays. Raises if it is not shaped like a point of the manifold."""
    check_type("manifold", manifold, Manifold, "a manifold such as rx.Sphere(3)")
    return shaped_like_a_point(manifold, x, name)
