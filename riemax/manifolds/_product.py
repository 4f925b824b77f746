"""Products of manifolds."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from riemax._core import tree
from riemax._core.checks import check_count, check_type
from riemax._core.pytree import static
from riemax._core.tree import Tree
from riemax._jax.compilation import compiled
from riemax.manifolds._base import Manifold
from riemax.manifolds._smooth import distance

_EXAMPLE = "a manifold such as rx.Sphere(3)"


def _is_factor(node: Any) -> bool:
    return isinstance(node, Manifold) or node is None


class _Factorwise(Manifold):
    """A manifold whose operations act on each factor alone."""

    @abc.abstractmethod
    def _each(self, operation: str, *arguments: Tree) -> Tree: ...

    def _sum(self, terms: Tree) -> Array:
        return tree.total(jax.tree.map(jnp.sum, terms))

    def inner(self, x: Tree, u: Tree, v: Tree) -> Array:
        return self._sum(self._each("inner", x, u, v))

    def project(self, x: Tree, v: Tree) -> Tree:
        return self._each("project", x, v)

    def retract(self, x: Tree, v: Tree) -> Tree:
        return self._each("retract", x, v)

    def transport(self, x: Tree, y: Tree, v: Tree) -> Tree:
        return self._each("transport", x, y, v)

    def egrad_to_rgrad(self, x: Tree, g: Tree) -> Tree:
        return self._each("egrad_to_rgrad", x, g)

    def connection(self, x: Tree, u: Tree, v: Tree, dv: Tree) -> Tree:
        return self._each("connection", x, u, v, dv)

    def exp(self, x: Tree, v: Tree) -> Tree:
        return self._each("exp", x, v)

    def log(self, x: Tree, y: Tree) -> Tree:
        return self._each("log", x, y)

    def dist(self, x: Tree, y: Tree) -> Array:
        return distance(self._sum(jax.tree.map(jnp.square, self._each("dist", x, y))))

    def parallel_transport(self, x: Tree, y: Tree, v: Tree) -> Tree:
        return self._each("parallel_transport", x, y, v)

    def nearest(self, a: Tree) -> Tree:
        return self._each("nearest", a)

    @compiled
    def _take_step(self, x: Tree, v: Tree) -> Tree:
        return self._each("_take_step", x, v)

    def _restore(self, x: Tree) -> Tree:
        return self._each("_restore", x)

    @compiled
    def _storable(self, x: Tree, error: Tree) -> Tree:
        return self._each("_storable", x, error)

    @compiled
    def _outward(self, x: Tree) -> Tree:
        return self._each("_outward", x)

    def _sizes(self, x: Tree, v: Tree) -> Tree:
        return self._each("_sizes", x, v)

    def _contains(self, x: Tree, tol: float) -> Array:
        return jnp.stack(
            [inside.all() for inside in jax.tree.leaves(self._each("contains", x))]
        ).all()


class Product(_Factorwise):
    """The product of a tree of manifolds. Points and tangent vectors are shaped like the tree.

    Args:
        manifolds: A tuple, list, dict or any nesting of them, with manifolds for leaves:
            `Product({"rotation": SpecialOrthogonal(3), "shift": Euclidean(3)})`.

    Examples:
        >>> import jax, riemax as rx
        >>> manifold = rx.Product({"direction": rx.Sphere(3), "length": rx.Positive(1)})
        >>> x = manifold.random_point(jax.random.key(0))
        >>> x["direction"].shape, x["length"].shape
        ((3,), (1,))
    """

    manifolds: Any

    def __post_init__(self) -> None:
        if not self._factors:
            raise ValueError(f"manifolds must hold at least one manifold, got {self.manifolds!r}")
        for factor in self._factors:
            check_type("each leaf of manifolds", factor, Manifold, _EXAMPLE)
        # A copy, so that changing the caller's list or dict later does not change this manifold.
        self._set(manifolds=self._map(lambda factor: factor))

    @property
    def _factors(self) -> list[Manifold]:
        return jax.tree.leaves(self.manifolds, is_leaf=_is_factor)

    def _map(self, fn: Callable[..., Tree], *arguments: Tree) -> Tree:
        return jax.tree.map(fn, self.manifolds, *arguments, is_leaf=_is_factor)

    def _each(self, operation: str, *arguments: Tree) -> Tree:
        return self._map(lambda factor, *parts: getattr(factor, operation)(*parts), *arguments)

    @property
    def _is_bounded(self) -> bool:  # type: ignore[override]
        return all(factor._is_bounded for factor in self._factors)

    def _as_ambient(self, a: Any) -> Tree:
        if type(self.manifolds) in (tuple, list) and type(a) in (tuple, list):
            a = type(self.manifolds)(a)
        return self._each("_as_ambient", a)

    def _another_representative(self, x: Tree) -> Tree | None:
        others = self._each("_another_representative", x)
        if not jax.tree.leaves(others):
            return None
        return self._map(lambda _, part, other: part if other is None else other, x, others)

    def _blocks(self, x: Tree) -> tuple[Tree, np.ndarray]:
        dims: list[np.ndarray] = []

        def label(factor: Manifold, part: Tree) -> Tree:
            before, (labels, own) = sum(map(len, dims)), factor._blocks(part)
            dims.append(own)
            return jax.tree.map(lambda a: a + before, labels)

        return self._map(label, x), np.concatenate(dims)

    def _carry_from(self, other: Any, x: Tree) -> Tree:
        return self._each("_carry_from", other.manifolds, x)

    def _for_solvers(self) -> Manifold:
        return self._replace(manifolds=self._map(lambda factor: factor._for_solvers()))

    @property
    def dim(self) -> int:
        return sum(factor.dim for factor in self._factors)

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Tree:
        keys = iter(jax.random.split(key, len(self._factors)))
        return self._map(lambda factor: factor.random_point(next(keys), dtype))

    def hessian_at(self, x: Tree, g: Tree) -> Callable[[Tree, Tree], Tree]:
        hessians = self._each("hessian_at", x, g)
        return lambda u, dg: self._map(lambda _, hessian, *parts: hessian(*parts), hessians, u, dg)


class Power(_Factorwise):
    """The product of k copies of a manifold.

    Each array of a point gains a leading axis of length k.

    Args:
        manifold: The factor.
        k: The number of copies.

    Examples:
        >>> import jax, riemax as rx
        >>> rx.Power(rx.SpecialOrthogonal(3), 10).random_point(jax.random.key(0)).shape
        (10, 3, 3)
    """

    manifold: Manifold
    k: int = static()

    def __post_init__(self) -> None:
        check_type("manifold", self.manifold, Manifold, _EXAMPLE)
        check_count("k", self.k)

    def _each(self, operation: str, *arguments: Tree) -> Tree:
        return jax.vmap(getattr(self.manifold, operation))(*arguments)

    @property
    def _is_bounded(self) -> bool:  # type: ignore[override]
        return self.manifold._is_bounded

    def _another_representative(self, x: Tree) -> Tree | None:
        return self._each("_another_representative", x)

    def _blocks(self, x: Tree) -> tuple[Tree, np.ndarray]:
        one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), x)
        labels, dims = self.manifold._blocks(one)
        before = len(dims) * np.arange(self.k)
        return jax.tree.map(lambda a: np.add.outer(before, a), labels), np.tile(dims, self.k)

    def _carry_from(self, other: Any, x: Tree) -> Tree:
        return jax.vmap(lambda x: self.manifold._carry_from(other.manifold, x))(x)

    def _for_solvers(self) -> Manifold:
        return self._replace(manifold=self.manifold._for_solvers())

    @property
    def dim(self) -> int:
        return self.k * self.manifold.dim

    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Tree:
        return jax.vmap(lambda key: self.manifold.random_point(key, dtype))(
            jax.random.split(key, self.k)
        )

    def hessian_at(self, x: Tree, g: Tree) -> Callable[[Tree, Tree], Tree]:
        one = lambda x, g, u, dg: self.manifold.hessian_at(x, g)(u, dg)
        # A closure cannot leave vmap, but linearising this linear map hoists the same work.
        return jax.linearize(
            lambda u, dg: jax.vmap(one)(x, g, u, dg), tree.zeros_like(x), tree.zeros_like(g)
        )[1]
