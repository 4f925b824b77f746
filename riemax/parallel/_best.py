"""Many starts, one answer."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from riemax._core.status import Status
from riemax._core.tree import Tree
from riemax._jax.compilation import jit
from riemax.parallel._batched import DEFAULT_CHUNK_SIZE, batched

# Values this many ulps apart differ by the rounding of the cost alone.
_TIE_ULPS = 100


def best_of(
    solve: Callable[..., Any],
    *,
    chunk_size: int = DEFAULT_CHUNK_SIZE,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
) -> Callable[..., Any]:
    """Run a solve from many starts, with `batched`, and keep the result of lowest value.

    A start that was invalid or gave no finite value is chosen only if all were. Among values equal
    to rounding, a converged result wins. With constraints, so does any that converged. Otherwise
    the best need not have: read its `status`.

    Args:
        solve: A function `(start, *args) -> result`, where the result has `value` and `status`, or
            holds a `result` that does, as those of `rx.applications` do. A start may be a point, a
            key or any other pytree.
        chunk_size: As for `batched`.
        devices: As for `batched`.
        progress: As for `batched`.

    Returns:
        A compiled function `(starts, *args) -> result`. The starts are stacked on a leading axis
        and share `args`.

    Examples:
        >>> import jax, riemax as rx
        >>> cost = lambda x: -(x[0] ** 4) - 2 * x[1] ** 4  # It has local minima of -1 and -2.
        >>> search = rx.best_of(lambda key: rx.minimize(cost, rx.Sphere(2), key=key, atol=1e-3))
        >>> print(f"{search(jax.random.split(jax.random.key(0), 10)).value:.3f}")
        -2.000
    """
    if not callable(solve):
        raise TypeError(f"solve must be a function, got {type(solve).__name__}")
    solve_one = lambda start, args: solve(start, *args)
    solve_all = batched(
        solve_one, chunk_size=chunk_size, devices=devices, in_axes=(0, None), progress=progress
    )

    def search(starts: Tree, *args: Any) -> Any:
        results = solve_all(starts, args)
        solves: Any = getattr(results, "result", results)
        if not (hasattr(solves, "value") and hasattr(solves, "status")):
            raise TypeError(
                "solve must return a result with a value and a status, "
                f"got {type(results).__name__}"
            )
        if solves.value.ndim != 1 or not solves.value.size:
            raise ValueError(
                "there must be one value for each of at least one start, "
                f"got shape {solves.value.shape}"
            )
        is_constrained = getattr(solves, "violation", None) is not None
        return _best(results, solves.value, solves.status, is_constrained)

    return search


@jit
def _best(results: Any, value: jax.Array, status: jax.Array, is_constrained: Any) -> Any:
    valid = jnp.isfinite(value) & (status != Status.INVALID_INPUT)
    # Only a success is known to meet the constraints, and other values say nothing.
    meaningful = valid & ((status == Status.CONVERGED) | ~is_constrained)
    valid = jnp.where(meaningful.any(), meaningful, valid)
    value = jnp.where(valid, value, jnp.inf)
    lowest = value.min()
    tied = value <= lowest + _TIE_ULPS * jnp.finfo(value.dtype).eps * abs(lowest)
    converged = valid & tied & (status == Status.CONVERGED)
    index = jnp.argmin(jnp.where(converged | ~converged.any(), value, jnp.inf))
    return jax.tree.map(lambda leaf: leaf[index], results)
