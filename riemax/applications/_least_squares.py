"""Linear least squares with a constraint on the norm of the solution."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

import riemax as rx
from riemax.applications._inputs import application, real_array, real_operator
from riemax.applications._outcome import Outcome

_MOST_DENSE_COLUMNS = 400  # Up to here `rx.trs` factorises a stored matrix, so it pays to form A'A.
# The subproblem's own tolerance refers to `(|A| radius)^2`, which can dwarf the cost.
_MOST_GAP = 0.01


class Fit(Outcome):
    x: Array
    residual_norm: Array
    ridge: Array
    gap: Array
    success: Array
    result: rx.subproblem.Solution


@application
def constrained_least_squares(
    A: Any, b: ArrayLike, radius: ArrayLike, *, equality: bool = False, **options: Any
) -> Fit:
    """The global minimum of `|A x - b|` subject to `|x| <= radius`, or to `|x| = radius`.

    This is the trust-region subproblem of `A'A` and `-A'b`. Like the normal equations, it squares
    A's condition number.

    Args:
        A: A real matrix of any shape, dense or sparse.
        b: A vector.
        radius: A positive number.
        equality: Whether the norm must equal the radius.
        **options: For `rx.trs`, or for `rx.btrs` with `equality`.

    Returns:
        `x`; `residual_norm`; `ridge`, the weight for which `(A'A + ridge I) x = A'b`; `gap`, the
        most by which `|A x - b|^2 / 2` can exceed its minimum; `success`, which says that `result`
        is certified and that the gap is under 1% of the cost at x or at 0; `result`. A wide gap
        calls for scaled columns, float64 or a lower radius.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> fit = rx.applications.constrained_least_squares(jnp.eye(2), [3, 4], radius=1)
        >>> print(f"{fit.x.round(3)} {fit.ridge:.2f}")
        [0.6 0.8] 4.00
    """
    a, (m, n), dtype = real_operator("A", A)
    b = real_array("b", b, 1)
    if len(b) != m:
        raise ValueError(f"b must have shape {(m,)} to match A, got {b.shape}")
    gram: Any = jax.tree_util.Partial(_normal_product, a)
    if n <= _MOST_DENSE_COLUMNS and hasattr(A, "__array__"):
        gram = gram(jnp.eye(n, dtype=dtype))
    result = (rx.btrs if equality else rx.trs)(gram, -(a.T @ b), radius, **options)
    residual_norm = jnp.linalg.norm(a @ result.x - b)
    gap = jnp.minimum(result.gap, residual_norm**2 / 2)
    closed = gap <= _MOST_GAP * jnp.maximum(residual_norm**2, b @ b) / 2
    return Fit(result.x, residual_norm, -result.multiplier, gap, result.success & closed, result)


def _normal_product(a: rx.Operator, v: Array) -> Array:
    return a.T @ (a @ v)
