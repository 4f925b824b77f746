"""The manifold interface, and what follows from its primitives."""

import abc
import contextvars
import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from riemax._core import tree
from riemax._core.checks import as_inexact, check_type
from riemax._core.pytree import Pytree, compiled
from riemax._core.tree import Tree

_OPERATIONS = (
    *("random_point", "random_tangent", "inner", "norm", "project", "retract", "transport"),
    *("egrad_to_rgrad", "connection", "exp", "log", "dist", "nearest", "contains"),
)

# Arguments are checked against a traced `random_point`, which may itself call operations.
_FINDING_TEMPLATE = contextvars.ContextVar("finding_template", default=False)


def _compile_operations(cls: Any) -> Any:
    for name in _OPERATIONS:
        method = vars(cls).get(name)
        if method is not None and not getattr(method, "__isabstractmethod__", False):
            setattr(cls, name, _compile_method(method))
    return cls


def _compile_method(method: Callable[..., Any]) -> Callable[..., Any]:
    if method.__name__ == "random_point":
        fast = compiled(method, tuple(inspect.signature(method).parameters)[2:])
    else:
        fast = compiled(method if method.__name__ == "contains" else _check_arguments(method))

    @functools.wraps(method)
    def operation(*args: Any, **kwargs: Any) -> Any:
        return (method if _FINDING_TEMPLATE.get() else fast)(*args, **kwargs)

    return operation


def _check_arguments(method: Callable[..., Any]) -> Callable[..., Any]:
    """Check and convert an operation's arguments. That happens while it is traced, so calls pay nothing."""
    signature = inspect.signature(method)

    @functools.wraps(method)
    def checked(self: "Manifold", *args: Any, **kwargs: Any) -> Any:
        given = signature.bind(self, *args, **kwargs)
        first = None
        for name, value in list(given.arguments.items())[2 if method.__name__ == "random_tangent" else 1 :]:
            value = self._as_ambient(value) if method.__name__ == "nearest" else as_point(self, value, name)
            first = value if first is None else first
            given.arguments[name] = jax.tree.map(lambda a, like: a.astype(like.dtype), value, first)
        return method(*given.args, **given.kwargs)

    return checked


def _brief(value: Any) -> str:
    if isinstance(value, np.dtype):
        return repr(value.name)
    return f"{value.dtype}{list(value.shape)}" if getattr(value, "ndim", 0) else repr(value)


def _is_default(value: Any, default: Any) -> bool:
    return value is default or (default is not None and isinstance(value, str | int | np.dtype) and value == default)


@_compile_operations
class Manifold(Pytree, abc.ABC):
    """A Riemannian manifold: an immutable pytree whose operations are compiled.

    A point is a pytree of arrays. A tangent vector is the velocity of those arrays along a curve, so it has the same
    structure and shapes. The formulas of a subclass must stay smooth just off the manifold, since autodiff reads
    them there. For the metric of the ambient space, subclass `Submanifold`.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        _compile_operations(cls)

    def __repr__(self) -> str:
        chosen = [(f, getattr(self, f.name)) for f in dataclasses.fields(cast(Any, self)) if f.kw_only and f.repr]
        keywords = [f"{f.name}={_brief(value)}" for f, value in chosen if not _is_default(value, f.default)]
        return f"{type(self).__name__}({', '.join([*map(_brief, self._positional()), *keywords])})"

    def _positional(self) -> list[object]:
        return [getattr(self, f.name) for f in dataclasses.fields(cast(Any, self)) if not f.kw_only and f.repr]

    @property
    @abc.abstractmethod
    def dim(self) -> int:
        """The real dimension."""

    @abc.abstractmethod
    def random_point(self, key: Array, dtype: DTypeLike | None = None) -> Tree:
        """A random point. `dtype` sets its precision."""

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
        """The Riemannian gradient from the Euclidean one, which for complex x is the conjugate of `jax.grad`."""

    @abc.abstractmethod
    def connection(self, x: Tree, u: Tree, v: Tree, dv: Tree) -> Tree:
        """The covariant derivative along u of a vector field whose value at x is v and ordinary derivative dv."""

    def hessian_at(self, x: Tree, g: Tree) -> Callable[[Tree, Tree], Tree]:
        """The map `(u, dg) -> Hess f(x)[u]`, given the Euclidean gradient g and its derivative dg along u.

        It follows from `connection`. Override it where a formula is cheaper; work done before returning the map is
        shared by all Hessian products at x.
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

    def nearest(self, a: Tree) -> Tree:
        """Put the ambient array a on the manifold."""
        raise self._no_formula("nearest")

    def contains(self, x: Tree) -> Array:
        """Whether x is a point, to a tolerance that fits its dtype and size."""
        if not _FINDING_TEMPLATE.get():
            template(self)  # A fault in the manifold itself must not pass for a misfit.
            try:
                x = as_point(self, x)
            except (TypeError, ValueError):
                return jnp.array(False)
        return tree.all_finite(x) & self._contains(x, membership_tolerance(x))

    def _contains(self, x: Tree, tol: float) -> Array:
        """`contains` for a finite x of the right shape. By default, points are what a zero step leaves in place."""
        return tree.norm(tree.sub(self.retract(x, tree.zeros_like(x)), x)) <= tol * tree.norm(x)

    def _sizes(self, x: Tree, v: Tree) -> Tree:
        """For each entry of v, the length per dimension of its part.

        Parts are what may have units of their own: the factors of a product, and the entries of a vector space. Scaling
        each part by a number keeps a vector tangent.
        """
        scale = tree.largest(v)
        size = scale * self.norm(x, tree.scale(tree.divide(1, scale), v)) / max(self.dim, 1) ** 0.5
        return jax.tree.map(lambda a: jnp.full(a.shape, size, a.real.dtype), v)

    def _another_representative(self, x: Tree) -> Tree | None:
        """On a quotient, other arrays that stand for the same point. Elsewhere None."""
        return None

    def _for_solvers(self) -> "Manifold":
        """The same manifold and metric, with the retraction that solvers follow."""
        return self

    def _as_ambient(self, a: Any) -> Tree:
        """The argument of `nearest`, as arrays shaped like a point."""
        return as_point(self, a, "a")

    def _no_formula(self, operation: str) -> NotImplementedError:
        return NotImplementedError(f"{type(self).__name__} has no formula for `{operation}`")


class Submanifold(Manifold):
    """A manifold with the metric of its ambient space.

    A subclass needs only `dim`, `project`, `retract` and `random_point` to work with every solver.
    """

    def inner(self, x: Tree, u: Tree, v: Tree) -> Array:
        return tree.dot(u, v)

    def egrad_to_rgrad(self, x: Tree, g: Tree) -> Tree:
        return self.project(x, g)

    def connection(self, x: Tree, u: Tree, v: Tree, dv: Tree) -> Tree:
        return self.project(x, dv)


def membership_tolerance(x: Tree) -> float:
    """The relative defect that rounding explains: errors add up like a random walk over the longest axis."""
    longest = max(max(leaf.shape, default=1) for leaf in jax.tree.leaves(x))
    return tree.eps(x) * (100 + 10 * longest**0.5)


def template(manifold: Manifold) -> Tree:
    """The structure, shapes and default dtypes of a point."""
    leaves, structure = jax.tree.flatten(manifold)
    kinds = tuple(jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
    return _template(structure, kinds, jnp.result_type(float))


@functools.lru_cache(maxsize=256)
def _template(structure: Any, kinds: tuple[Any, ...], default_float: Any) -> Tree:
    token = _FINDING_TEMPLATE.set(True)
    try:
        return jax.eval_shape(lambda m: m.random_point(jax.random.key(0)), jax.tree.unflatten(structure, kinds))
    finally:
        _FINDING_TEMPLATE.reset(token)


def as_point(manifold: Manifold, x: Tree, name: str = "x") -> Tree:
    """x as inexact JAX arrays, or an error if its structure, shapes or kind of number do not fit the manifold."""
    check_type("manifold", manifold, Manifold, "a manifold such as rx.Sphere(3)")
    structure: Any
    expected, structure = jax.tree.flatten_with_path(template(manifold))
    try:
        leaves = structure.flatten_up_to(x)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must have the structure {structure}, got {jax.tree.structure(x)}") from error

    def convert(path: Any, kind: Any, leaf: Any) -> Array:
        where = name + jax.tree_util.keystr(path)
        array = as_inexact(where, leaf)
        if array.shape != kind.shape:
            raise ValueError(f"{where} must have shape {kind.shape} on {type(manifold).__name__}, got {array.shape}")
        if kind.dtype.kind == "c":
            return array.astype(jnp.promote_types(array.dtype, jnp.complex64))
        if array.dtype.kind == "c":
            raise TypeError(f"{where} must be real on this {type(manifold).__name__}, got {array.dtype}")
        return array

    return jax.tree.unflatten(structure, [convert(*pair, leaf) for pair, leaf in zip(expected, leaves)])
