"""The numbers of a manifold: its parameters, and the choice between real and complex entries."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from riemax._core.arrays import as_array
from riemax._core.checks import check_range, is_traced
from riemax._core.pytree import static
from riemax.manifolds._base import Manifold


def as_number(name: str, value: Any, low: float = -np.inf, high: float = np.inf) -> Any:
    """One real number. A floating one stays the object that it is, and starts no device."""
    is_scalar = isinstance(value, int | float | np.generic)
    number: Any = value if is_scalar else as_array(value, name)
    if np.shape(number) or np.iscomplexobj(number):
        raise ValueError(f"{name} must be one real number, got {value!r}")
    check_range(name, number if is_traced(value) else value, low, high)
    return number if jnp.issubdtype(jnp.result_type(number), jnp.floating) else number + 0.0


def _inexact(dtype: Any) -> Any:
    try:
        if jnp.issubdtype(dtype, jnp.inexact):
            return jnp.dtype(dtype)
    except TypeError:
        pass
    raise TypeError(f"dtype must be a floating or complex type, got {dtype!r}")


def real_dtype(dtype: DTypeLike | None) -> Any:
    """The real type of the given precision, by default JAX's."""
    return jax.dtypes.canonicalize_dtype(
        jnp.finfo(float if dtype is None else _inexact(dtype)).dtype
    )


def entry_type(dtype: DTypeLike | None, name: str, matrix: Array) -> DTypeLike:
    """The `dtype` of a manifold that holds a matrix: by default, that of the matrix."""
    if dtype is None:
        return matrix.dtype
    if jnp.iscomplexobj(matrix) and not jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError(f"dtype must be complex when {name} is, got {dtype!r}")
    return dtype


class RealOrComplex(Manifold):
    """A manifold with one set of formulas for real and complex entries. `dtype` chooses."""

    dtype: Any = static(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.dtype is not None:
            self._set(dtype=_inexact(self.dtype))

    @property
    def _parts(self) -> int:
        """The real dimension of one entry."""
        return 2 if self.dtype is not None and self.dtype.kind == "c" else 1

    def _normal(self, key: Array, shape: tuple[int, ...], dtype: DTypeLike | None) -> Array:
        """Gaussian entries of the manifold's kind, in the precision of `dtype` if it is given."""
        real = real_dtype(self.dtype if dtype is None else dtype)
        return jax.random.normal(
            key, shape, jnp.promote_types(real, jnp.complex64) if self._parts == 2 else real
        )
