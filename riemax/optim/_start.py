"""Parameters that start on their manifolds."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from riemax._core.arrays import make_readable
from riemax._core.checks import check_type
from riemax._core.tree import Tree
from riemax._jax.compilation import with_promotion
from riemax.manifolds import Manifold
from riemax.manifolds._calls.shapes import template
from riemax.optim._assign import Leaf, ManifoldSpec, check_spec
from riemax.optim._layout import cast_like, fit, layouts


def initializer(manifold: Manifold) -> Callable[..., Array]:
    """An initializer that draws a random point, for Flax's `nn.Dense(16, kernel_init=...)`.

    Args:
        manifold: A manifold whose points are single arrays. The layer's shape may be any that the
            optimizers accept: the point's, its transpose, a convolution kernel or a stack.

    Returns:
        A function `(key, shape, dtype=None) -> array`.

    Examples:
        >>> import jax, jax.numpy as jnp, riemax as rx
        >>> kernel = rx.optim.initializer(rx.Stiefel(8, 3))(jax.random.key(0), (3, 8))
        >>> print(jnp.allclose(kernel @ kernel.T, jnp.eye(3), atol=1e-6))
        True
    """
    check_type("manifold", manifold, Manifold, "a manifold such as rx.Stiefel(8, 3)")
    kind = template(manifold)
    if not isinstance(kind, jax.ShapeDtypeStruct):
        raise ValueError(
            f"manifold must have points of one array, got {manifold}: use its random_point instead"
        )

    @with_promotion
    def init(key: Array, shape: Sequence[int], dtype: DTypeLike | None = None) -> Array:
        dtype = jax.dtypes.canonicalize_dtype(float if dtype is None else dtype)
        precision = jnp.finfo(jnp.promote_types(dtype, jnp.float32)).dtype
        if kind.dtype.kind == "c":
            dtype = jnp.promote_types(dtype, jnp.complex64)
        layout = fit(manifold, [Leaf((), jax.ShapeDtypeStruct(tuple(shape), dtype))])
        return layout.write(layout.manifold.random_point(key, precision))[0].astype(dtype)

    return init


@with_promotion
def nearest(params: Tree, manifold: ManifoldSpec) -> Tree:
    """Put pretrained weights on their manifolds, with each manifold's `nearest`.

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
        old = leaves[layout.span]
        leaves[layout.span] = cast_like(
            layout.write(layout.manifold.nearest(layout.read(old))), old
        )
    return jax.tree.unflatten(structure, leaves)
