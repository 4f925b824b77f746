"""Products with a matrix that only Python can multiply by: compiled code calls back for each."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemax._core.arrays import make_readable, readable_dtype
from riemax._jax.loans import Loan


class HostMatrix:
    """A SciPy `LinearOperator`, or a NumPy function `v -> A v` for a square A."""

    def __init__(self, matrix: Any, shape: tuple[int, ...], dtype: Any) -> None:
        self._loan, self.shape = Loan.of(matrix), shape
        self.dtype = readable_dtype(np.dtype(dtype))

    def __hash__(self) -> int:
        return hash(self._loan)

    def __eq__(self, other: object) -> bool:
        kind = lambda matrix: (matrix._loan, matrix.shape, matrix.dtype)
        return isinstance(other, HostMatrix) and kind(self) == kind(other)

    def __reduce__(self) -> Any:
        return HostMatrix, (self.value, self.shape, self.dtype)

    @property
    def value(self) -> Any:
        return self._loan.value

    @classmethod
    def of_function(cls, function: Callable[[Any], Any], v: Array) -> "HostMatrix":
        """Raises unless the function takes a NumPy vector like v."""
        image = np.asarray(make_readable("A v", function(np.ones(v.shape, v.dtype))))
        if image.size != v.size:
            raise ValueError(f"A must keep the shape {v.shape} of a vector, got {image.shape}")
        return cls(function, 2 * v.shape, image.dtype)

    def multiply(self, v: np.ndarray) -> np.ndarray:
        return np.asarray(make_readable("A v", self.value(v))).ravel()

    def multiply_transposed(self, v: np.ndarray) -> np.ndarray:
        try:
            return self.value.rmatvec(v.conj()).conj()
        except (AttributeError, NotImplementedError):
            if not self._is_hermitian:
                raise TypeError(
                    "this needs the transpose of a matrix that is not symmetric: "
                    "give it as a SciPy LinearOperator with rmatvec"
                ) from None
            return self.multiply(v.conj()).conj()

    @functools.cached_property
    def _is_hermitian(self) -> bool:
        rows, columns = self.shape
        if rows != columns:
            return False
        u, v = np.random.default_rng(0).standard_normal((2, rows))
        au, av = self.multiply(u), self.multiply(v)
        eps = np.finfo(np.result_type(self.dtype, np.float32)).eps
        return abs(np.vdot(u, av) - np.vdot(au, v)) <= eps**0.5 * np.linalg.norm(au)


@functools.partial(jax.jit, static_argnames=("matrix", "transposed"))
def host_product(matrix: HostMatrix, v: Array, transposed: bool) -> Array:
    """The product with a vector, declared to be linear, so that JAX can differentiate it in v."""
    size = max(matrix.shape)
    own_dtype = jax.dtypes.canonicalize_dtype(matrix.dtype)
    dtype = jnp.result_type(v, own_dtype) if own_dtype.kind in "fc" else v.dtype

    def padded_product(transposed: bool) -> Callable[[Any, Array], Array]:
        multiply = matrix.multiply_transposed if transposed else matrix.multiply

        def on_host(u: Array) -> np.ndarray:
            image = multiply(np.array(u)[: matrix.shape[not transposed]])
            return np.pad(image.astype(dtype), (0, size - len(image)))

        result = jax.ShapeDtypeStruct((size,), dtype)
        return lambda _, u: jax.pure_callback(on_host, result, u, vmap_method="sequential")

    # This is JAX's public way to declare a linear map and its transpose. The map must be square.
    padded = jnp.pad(v.astype(dtype), (0, size - len(v)))
    maps = padded_product(transposed), padded_product(not transposed)
    return lax.custom_linear_solve(lambda u: u, padded, *maps)[: matrix.shape[transposed]]
