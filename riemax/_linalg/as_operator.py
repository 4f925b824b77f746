"""From the matrices that users have to operators."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.sharding import AbstractMesh, use_abstract_mesh

from riemax._core.arrays import as_inexact, is_instance, make_readable, readable_dtype
from riemax._core.checks import is_traced
from riemax._jax.closure.tracing import close
from riemax._jax.compilation import with_promotion
from riemax._linalg.host_product import HostMatrix
from riemax._linalg.operators import (
    DenseOperator,
    FunctionOperator,
    HostOperator,
    Operator,
    SparseOperator,
)
from riemax._linalg.sparse import Coordinates, lay_out


def is_sparse(a: Any) -> bool:
    """Whether a is a SciPy or JAX sparse matrix."""
    from_scipy = is_instance(a, "scipy.sparse", "sparray", "spmatrix")
    return from_scipy or is_instance(a, "jax.experimental.sparse", "JAXSparse")


def is_scipy_matrix(a: Any) -> bool:
    """Whether a is a sparse matrix or a `LinearOperator` of SciPy, which JAX cannot take."""
    is_operator = is_instance(a, "scipy.sparse.linalg", "LinearOperator")
    return is_operator or is_instance(a, "scipy.sparse", "sparray", "spmatrix")


def as_operator(A: Any) -> Operator:
    """Turn a matrix of any kind into a pytree that supports `@` and can be passed through `jit`.

    Args:
        A: An array, a sparse matrix, a SciPy `LinearOperator`, or a function `v -> A v`. Integer
            and boolean matrices take JAX's default float type. A sparse matrix is laid out anew for
            fast products, so convert it once, outside `jit`. A `LinearOperator` or a NumPy function
            is called back in Python for each product, and each new one compiles anew.

    Examples:
        >>> import jax, jax.numpy as jnp, scipy.sparse, riemax as rx
        >>> A = rx.as_operator(scipy.sparse.diags([1.0, 2.0, 3.0]))
        >>> print(jax.jit(lambda A, v: A @ v)(A, jnp.ones(3)))
        [1. 2. 3.]
    """
    if isinstance(A, Operator):
        return A
    A = make_readable("A", A)
    if is_sparse(A):
        if len(A.shape) != 2:
            raise ValueError(f"A must be a matrix, got shape {A.shape}")
        return _from_scipy(A) if hasattr(A, "tocsr") else _from_jax_sparse(A)
    if is_instance(A, "scipy.sparse.linalg", "LinearOperator"):
        return HostOperator(HostMatrix(A, A.shape, A.dtype))
    if callable(A):
        return FunctionOperator(
            A if isinstance(A, jax.tree_util.Partial) else jax.tree_util.Partial(A)
        )
    matrix = as_inexact("A", A)
    if matrix.ndim != 2:
        raise ValueError(
            f"A must be a matrix, got shape {matrix.shape}; map over a batch with jax.vmap"
        )
    return DenseOperator(matrix)


def trace_function(name: str, operator: FunctionOperator, v: Any) -> tuple[Operator, Any]:
    """The operator as it is at this call, for vectors like v, and the dtype of its products."""
    function = close(lambda v, a: a @ v, v, (operator._replace(transposed=False),))
    out = function.out_shape
    if out.shape != v.shape:
        raise ValueError(
            f"{name} must map a vector of shape {v.shape} to one of that shape, got {out}"
        )
    return operator._replace(function=function), out.dtype


def _from_scipy(matrix: Any) -> Operator:
    dtype = readable_dtype(matrix.dtype) if matrix.dtype.kind in "fc" else float
    csr = matrix.tocsr().astype(jax.dtypes.canonicalize_dtype(dtype))
    csr.sum_duplicates()
    symmetric = csr.shape[0] == csr.shape[1] and (csr != csr.T).nnz == 0
    with jax.ensure_compile_time_eval(), use_abstract_mesh(AbstractMesh((), ())):
        return SparseOperator(lay_out(csr), None if symmetric else lay_out(csr.T.tocsr()))


@with_promotion
def _from_jax_sparse(matrix: Any) -> Operator:
    coo = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
    if not hasattr(coo, "n_batch") or coo.n_batch or coo.n_dense:
        raise TypeError(
            "a JAX sparse A must be a BCOO or BCSR matrix without batch or dense axes, "
            f"got {matrix}"
        )
    # JAX pads with indices past the end.
    inside = (coo.indices < np.array(coo.shape)).all(axis=1)
    values = jnp.where(inside, as_inexact("A", coo.data), 0)
    row, column = jnp.where(inside, coo.indices.T, 0)
    if is_traced(values, row):
        rows, columns = coo.shape
        return SparseOperator(
            Coordinates(values, row, column, rows), Coordinates(values, column, row, columns)
        )
    return _from_scipy(
        scipy.sparse.coo_array(
            (np.asarray(values), (np.asarray(row), np.asarray(column))), coo.shape
        )
    )
