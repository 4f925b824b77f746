"""Parameters that start on their manifolds."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from riemax._core.arrays import make_readable
from riemax._core.checks import check_type
from riemax._core.tree import Tree, cast_like
from riemax._jax.compilation import with_promotion
from riemax.manifolds import Manifold
from riemax.manifolds._calls.shapes import template
from riemax.optim._assign import Leaf, ManifoldSpec, check_spec
from riemax.optim._axes import Axes, view_by_axes
from riemax.optim._layout import Layout, fit, layouts


def initializer(manifold: Manifold | Axes) -> Callable[..., Array]:
    """An initializer that draws a random point, for Flax's `nn.Dense(16, kernel_init=...)`.

    Args:
        manifold: A manifold whose points are single arrays, or `Axes`. The layer's shape may be any
            that the optimizers accept: the point's, its transpose, a kernel or a stack.

    Returns:
        A function `(key, shape, dtype=None) -> array`.

    Examples:
        >>> import jax, jax.numpy as jnp, riemax as rx
        >>> kernel = rx.optim.initializer(rx.Stiefel(8, 3))(jax.random.key(0), (3, 8))
        >>> print(jnp.allclose(kernel @ kernel.T, jnp.eye(3), atol=1e-6))
        True
    """
    if not isinstance(manifold, Axes):
        check_type("manifold", manifold, Manifold, "a manifold such as rx.Stiefel(8, 3)")
        if not isinstance(template(manifold), jax.ShapeDtypeStruct):
            raise ValueError(
                f"manifold must have points of one array, got {manifold}: use its random_point"
            )

    @with_promotion
    def init(key: Array, shape: Sequence[int], dtype: DTypeLike | None = None) -> Array:
        dtype = jax.dtypes.canonicalize_dtype(float if dtype is None else dtype)
        array = jax.ShapeDtypeStruct(tuple(shape), dtype)
        one = view_by_axes(manifold, "params", array)[0] if isinstance(manifold, Axes) else manifold
        if template(one).dtype.kind == "c":
            array = jax.ShapeDtypeStruct(array.shape, jnp.promote_types(dtype, jnp.complex64))
        layout = fit(manifold, [Leaf((), array)])
        precision = jnp.finfo(jnp.promote_types(dtype, jnp.float32)).dtype
        return _stored(layout, layout.manifold.random_point(key, precision), [array])[0]

    return init


def _stored(layout: Layout, x: Tree, like: list[Any]) -> list[Array]:
    return cast_like(layout.write(layout.reachable(x, x, like)), like)


@with_promotion
def nearest(params: Tree, manifold: ManifoldSpec) -> Tree:
    """Put pretrained weights on their manifolds, with each manifold's `nearest`.

    It has derivatives, so a layer may also call it on weights that are free.

    Args:
        params: The parameters. Unconstrained leaves are returned as they are.
        manifold: As for `adam`.

    Returns:
        Parameters of the same structure, shapes and dtypes.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> params = {"w": jnp.array([3.0, 4.0]), "b": jnp.array([7.0])}
        >>> params = rx.optim.nearest(params, {"w": rx.Sphere(2), "b": None})
        >>> print(params["w"], params["b"])
        [0.6 0.8] [7.]
    """
    check_spec(manifold)
    params = make_readable("params", params)
    leaves, structure = jax.tree.flatten(params)
    for layout in layouts(manifold, params):
        old = list(map(jnp.asarray, leaves[layout.span]))
        leaves[layout.span] = _stored(layout, layout.manifold.nearest(layout.read(old)), old)
    return jax.tree.unflatten(structure, leaves)
