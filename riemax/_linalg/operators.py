"""Linear operators: one pytree type for dense, sparse and matrix-free matrices."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from riemax._core import tree
from riemax._core.arrays import as_inexact
from riemax._core.pytree import Pytree, static
from riemax._jax.compilation import with_promotion
from riemax._jax.control import by_platform
from riemax._linalg.dense_product import Sides, dense_products, suits_kernel, symmetry_of
from riemax._linalg.host_product import HostMatrix, host_product
from riemax._linalg.matrix import ASYMMETRY_ULPS, allowed_asymmetry
from riemax._linalg.narrow_product import adjoint_times, times
from riemax._linalg.quadratic_form import dense_quadratic_form, quadratic_form
from riemax._linalg.sparse import Diagonals, Layout, MirroredDiagonals
from riemax._linalg.sparse_product import sparse_product

_CACHED_BYTES = 2**22  # A smaller matrix stays in the cache, and arithmetic binds its products.


class Operator(Pytree, abc.ABC):
    """A matrix that can be multiplied by, and passed through `jit`, `vmap` and `grad`.

    Made by `as_operator`.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> A = rx.as_operator([[2, 1], [1, 3]])
        >>> print(A.shape, A @ jnp.ones(2), A.quadratic_form(jnp.ones(2)))
        (2, 2) [3. 4.] 7.0
    """

    __array_ufunc__ = None  # NumPy must not treat an operator as an array of one object.

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...] | None:
        """Rows and columns; `None` for a function, which takes its size from the vector."""

    @property
    @abc.abstractmethod
    def T(self) -> "Operator":
        """The transpose. That of a function is known only if it is square."""

    @abc.abstractmethod
    def _apply(self, v: Array) -> Array: ...

    def _floor(self) -> Any:
        """A lower bound on the eigenvalues of a symmetric matrix, where one is cheap to have."""
        return -jnp.inf

    def _products(self, v: Array, sides: Sides) -> list[Array]:
        """With the matrix or its transpose, for each side."""
        return [(self.T if transposed else self)._apply(v) for transposed in sides]

    def _for_many_products(self) -> "Operator":
        """The same matrix, after any preparation that they repay. Not for derivatives in it."""
        return self

    def _allowed_asymmetry(self, v: Array) -> float:
        """What `_symmetric_part` makes good, as a share of the size, for vectors like v."""
        return ASYMMETRY_ULPS * tree.eps(v)

    def _row_sizes(self, v: Array) -> Array:
        """Roughly, from two products with vectors like v."""
        return abs(jax.lax.map(self.__matmul__, tree.scramble((2, len(v)), v.dtype))).max(0)

    def _least_row(self, v: Array) -> Array:
        """A scale for an eigenvalue of 0, which a few huge rows do not set."""
        rows = self._row_sizes(v)
        return jnp.min(rows, initial=jnp.inf, where=rows > 0)

    def _symmetric_part(self) -> "Operator":
        """Of a matrix that is symmetric to rounding, prepared for many products."""
        return self._for_many_products()

    @property
    def _shares_passes(self) -> bool:
        """Whether a product with two vectors takes about as long as with one."""
        return False

    @property
    def _is_sparse(self) -> bool:
        return False

    def _to_scipy(self) -> Any:
        """A stored matrix whose arrays are on the host, as CSR in double precision."""
        raise NotImplementedError

    @with_promotion
    def __matmul__(self, v: Any) -> Array:
        v = as_inexact("the right operand of @", v)
        if v.ndim not in (1, 2) or (self.shape is not None and len(v) != self.shape[-1]):
            raise ValueError(
                f"cannot multiply an operator of shape {self.shape} by an array of shape {v.shape}"
            )
        return self._apply(v)

    def __rmatmul__(self, v: Any) -> Array:
        return (self.T @ as_inexact("the left operand of @", v).T).T

    def quadratic_form(self, x: Array) -> Array:
        """x'Ax, or its trace for a matrix x, **for a symmetric or Hermitian A**.

        Its gradient and each Hessian product take one product with A. `jnp.sum(x * (A @ x))` takes
        two, unless `minimize` can check that A is symmetric.
        """
        x = as_inexact("x", x)
        if type(self) is DenseOperator:
            return dense_quadratic_form(self, x)
        return quadratic_form(self, x)


class DenseOperator(Operator):
    matrix: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape

    @property
    def T(self) -> Operator:
        return DenseOperator(self.matrix.T)

    def _apply(self, v: Array) -> Array:
        return jnp.matmul(self.matrix, v, precision="highest")

    def _for_many_products(self) -> Operator:
        if type(self) is DenseOperator and suits_kernel(self.matrix):
            return CheckedOperator(self.matrix, symmetry_of(self.matrix))
        return self

    def _allowed_asymmetry(self, v: Array) -> float:
        return allowed_asymmetry(self.matrix)

    def _symmetric_part(self) -> Operator:
        a = self.matrix
        if not suits_kernel(a):
            return DenseOperator(_mean(a, a.T))
        return _SymmetricPart(by_platform(lambda: a, lambda: _mean(a, a.T)), symmetry_of(a))

    def _to_scipy(self) -> Any:
        return scipy.sparse.csr_array(_in_double(self.matrix))


class CheckedOperator(DenseOperator):
    """A real square array that has been compared with its transpose. It lasts for one solve."""

    symmetry: Array | None  # As `symmetry_of` gives it. `None` if that is known to be 1.

    def _apply(self, v: Array) -> Array:
        return self._products(v, (False,))[0]

    def _products(self, v: Array, sides: Sides) -> list[Array]:
        a, symmetry = self.matrix, self.symmetry
        if symmetry is None and len(sides) > 1:
            return self._products(v, sides[:1]) * len(sides)
        if suits_kernel(a) and v.dtype == a.dtype:
            return dense_products(
                a, np.ones((), a.dtype) if symmetry is None else symmetry, v, sides
            )
        columns = v.reshape(len(v), -1) if v.ndim > 2 else v
        return [(adjoint_times if side else times)(a, columns).reshape(v.shape) for side in sides]

    @property
    def _shares_passes(self) -> bool:
        return self.matrix.nbytes >= _CACHED_BYTES


class _SymmetricPart(CheckedOperator):
    """A CPU gets both products from one pass, which spares a copy. An accelerator has the copy."""

    def _apply(self, v: Array) -> Array:
        from_both = lambda: _mean(*self._products(v, (False, True)))
        return by_platform(from_both, lambda: self._products(v, (False,))[0])


def _mean(a: Array, b: Array) -> Array:
    """Exact where they are equal, at either end of the floating-point range."""
    return a + (b - a) / 2


def _in_double(values: Any) -> np.ndarray:
    return values.astype(np.promote_types(values.dtype, float))


class SparseOperator(Operator):
    layout: Layout
    transpose: Layout | None  # None for a symmetric matrix.

    @property
    def shape(self) -> tuple[int, ...]:
        return self.layout.rows, (self.transpose or self.layout).rows

    @property
    def T(self) -> Operator:
        return self if self.transpose is None else SparseOperator(self.transpose, self.layout)

    def _apply(self, v: Array) -> Array:
        dtype = jnp.result_type(v, jax.tree.leaves(self.layout)[0])
        return sparse_product(self.layout, self.transpose, v.astype(dtype))

    def _products(self, v: Array, sides: Sides) -> list[Array]:
        return (
            [self._apply(v)] * len(sides) if self.transpose is None else super()._products(v, sides)
        )

    def _for_many_products(self) -> Operator:
        layout = self.layout
        if self.transpose is None and isinstance(layout, Diagonals):
            return SparseOperator(
                MirroredDiagonals(layout.values, layout.offsets, layout.rows), None
            )
        return self

    def _floor(self) -> Any:
        return self.layout.discs().real.min()

    @property
    def _is_sparse(self) -> bool:
        return True

    def _to_scipy(self) -> Any:
        values, row, column = self.layout.entries()
        rows, columns = self.shape
        # Traced indices are never checked, and JAX's own products do not mind bad ones.
        kept = (values != 0) & (row >= 0) & (row < rows) & (column >= 0) & (column < columns)
        positions = row[kept].astype(np.int32), column[kept].astype(np.int32)
        return scipy.sparse.csr_array((_in_double(values[kept]), positions), self.shape)


class _MatrixFree(Operator):
    """A matrix known by its products, with one vector at a time."""

    transposed: bool = static(default=False, kw_only=True)

    @abc.abstractmethod
    def _multiply(self, v: Array) -> Array: ...

    @property
    def T(self) -> Operator:
        return self._replace(transposed=not self.transposed)

    def _apply(self, v: Array) -> Array:
        return jax.vmap(self._multiply, 1, 1)(v) if v.ndim == 2 else self._multiply(v)


class FunctionOperator(_MatrixFree):
    # A pytree, so that the arrays it holds are leaves.
    function: Callable[[Array], Array]  # type: ignore[misc]  # `transposed` is keyword-only.

    @property
    def shape(self) -> None:
        return None

    def _multiply(self, v: Array) -> Array:
        try:
            if self.transposed:
                return jax.linear_transpose(self.function, v)(v)[0]
            return as_inexact("A v", self.function(v))
        except Exception as error:  # It may be written in NumPy.
            return host_product(self._on_host(v, error), v, self.transposed)

    def _on_host(self, v: Array, tracing_error: Exception) -> HostMatrix:
        function: Any = self.function
        if isinstance(function, jax.tree_util.Partial) and not (function.args or function.keywords):
            function = function.func  # The same function then shares its compilation.
        try:
            return HostMatrix.of_function(function, v)
        except Exception as error:
            tracing_error.add_note(f"riemax: A fails on a NumPy vector too: {error}")
        raise tracing_error


class HostOperator(_MatrixFree):
    matrix: HostMatrix = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape[::-1] if self.transposed else self.matrix.shape

    def _multiply(self, v: Array) -> Array:
        return host_product(self.matrix, v, self.transposed)
