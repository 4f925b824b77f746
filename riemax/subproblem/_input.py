"""From what users pass to arrays of one dtype, or to an error that names the argument."""

import functools
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemax._core import tree
from riemax._core.arrays import as_inexact, as_numpy, make_readable, readable_dtype
from riemax._core.checks import check_range, is_traced
from riemax._core.digits import is_narrowed
from riemax._core.labels import align
from riemax._jax.compilation import on_mesh_of, with_promotion
from riemax._linalg.as_operator import as_operator, is_sparse, trace_function
from riemax._linalg.operators import (
    DenseOperator,
    FunctionOperator,
    HostOperator,
    Operator,
    SparseOperator,
)
from riemax._linalg.trust_region.defaults import default_tolerance
from riemax.subproblem._result import Solution

# Unlike any key that may have drawn the problem.
_DEFAULT_KEY: Any = np.array([0x243F6A88, 0x85A308D3], np.uint32)


class Request(NamedTuple):
    """The arguments of `btrs`, `trs` or `certify`."""

    operator: Operator
    b: Array
    radius: Array
    norm: Array | Operator | None  # A diagonal, a dense matrix or a sparse one.
    x0: Array | None
    tol: Array
    key: Any
    given: Any = None  # After a change of variables, the request before it and the factor.
    remainder: Any = None  # For the second pass, what a dense A has lost on its way to 32 bits.


def read_request(
    A: Any, b: Any, radius: Any, norm: Any, x0: Any, tol: Any, key: Any, x0_name: str = "x0"
) -> Request:
    """Check shapes and types. The values of arrays are left to `Checks`, in the compiled solve."""
    A, b, norm, x0 = align((A, b, norm, x0))
    operator, b = square_operator(A, b, radius, norm, x0, tol)
    radius, tol = make_readable("radius", radius), make_readable("tol", tol)
    if np.ndim(radius) != 0:
        raise ValueError(
            f"radius must be a number, got shape {np.shape(radius)}; map over a batch with jax.vmap"
        )
    check_range("radius", radius)
    check_range("tol", tol)
    return Request(
        operator=operator,
        b=b,
        radius=_scalar(radius, b),
        norm=None if norm is None else _norm_matrix(norm, b),
        x0=None if x0 is None else _vector(x0_name, x0, b),
        tol=_scalar(default_tolerance(b.dtype) if tol is None else tol, b),
        key=jax.random.wrap_key_data(_DEFAULT_KEY, impl="threefry2x32") if key is None else key,
    )


class Checks(NamedTuple):
    """Which of the input's values are sound."""

    finite_a: Array
    symmetric: Array
    finite_b: Array
    radius: Array
    norm: Array
    x0: Array
    tol: Array

    @classmethod
    def of(
        cls,
        size: Array,
        symmetric: Array,
        b: Array,
        radius: Array,
        tol: Array,
        factor: Any = None,
        x0: Any = None,
    ) -> "Checks":
        """`size` and `symmetric` describe A, and `factor` is that of the norm."""
        return cls(
            finite_a=jnp.isfinite(size),
            symmetric=symmetric,
            finite_b=jnp.isfinite(b).all(0),
            radius=(radius > 0) & (radius < jnp.inf),
            norm=tree.all_finite(factor),
            x0=tree.all_finite(x0),
            tol=tol > 0,
        )

    def all(self) -> Array:
        return functools.reduce(jnp.logical_and, self)

    def raise_first_fault(self, x0_name: str) -> None:
        messages = (
            "A must be finite, got NaN or infinity",
            "A must be symmetric (Hermitian) to rounding; "
            "(A + A.conj().T) / 2 has the same quadratic form",
            "b must be finite, got NaN or infinity",
            "radius must be positive and finite in the dtype of A and b",
            "norm must be symmetric positive definite",
            f"{x0_name} must be finite, got NaN or infinity",
            "tol must be positive in the dtype of A and b",
        )
        for sound, message in zip(self, messages):
            if not sound:
                raise ValueError(message)


def square_operator(A: Any, b: Any, *other_inputs: Any) -> tuple[Operator, Array]:
    """A and b in one dtype of at least single precision."""
    A, b = make_readable("A", A), make_readable("b", b)
    operator, vector = as_operator(A), _from_column(as_inexact("b", b))
    if vector.ndim != 1 or not vector.size:
        raise ValueError(
            f"b must be a vector or a column, got shape {vector.shape}; "
            "flatten a row with b.ravel(), or map over a batch with jax.vmap"
        )
    if operator.shape not in (None, 2 * vector.shape):
        raise ValueError(f"A must have shape {2 * vector.shape} to match b, got {operator.shape}")

    is_function = isinstance(operator, FunctionOperator)
    asked = ([] if is_function else _float_types(A)) + _float_types(b)
    types = [jnp.float32, *(asked or [vector.dtype])]
    if any(map(jnp.iscomplexobj, jax.tree.leaves((operator, vector)))):
        types.append(jnp.complex64)
    dtype = functools.reduce(_promote, types)
    if is_function:
        return _traced_operator(operator, on_mesh_of(vector.astype(dtype), other_inputs))
    operator = jax.tree.map(lambda a: a.astype(dtype) if _float_types(a) else a, operator)
    return operator, vector.astype(dtype)


def with_remainder(request: Request, A: Any) -> Request:
    """Only the second pass can resolve it, so it is found only for that."""
    if not isinstance(request.operator, DenseOperator) or A is None:
        return request
    a = as_numpy("A", A)
    return (
        request._replace(remainder=(a - a.astype("float32")).astype("float32"))
        if is_narrowed(a)
        else request
    )


def refuse_underflow(solution: Solution, A: Any, b: Any) -> Solution:
    """XLA takes numbers below the least normal one for 0. If all are, the value is 0."""
    if is_traced(solution.value, A, b) or np.asarray(solution.value) != 0:
        return solution
    given = jax.tree.leaves(make_readable("A", (A.tocsr().data if hasattr(A, "tocsr") else A, b)))
    arrays = [a for a in given if isinstance(a, np.ndarray | Array | numbers.Number)]
    largest = max(np.max(abs(np.asarray(a)), initial=0) for a in arrays)
    if 0 < float(largest) < float(jnp.finfo(solution.gap.dtype).tiny):
        raise ValueError(f"A and b are too small for {solution.gap.dtype}; scale both up")
    return solution


def _traced_operator(operator: Any, b: Array) -> tuple[Operator, Array]:
    """If the function answers in a wider type, b is raised to that."""
    traced, dtype = trace_function("A", operator, b)
    if (wider := _promote(dtype, b.dtype)) != b.dtype:
        return _traced_operator(operator, b.astype(wider))
    return traced, b


_promote = with_promotion(jnp.promote_types)


def _from_column(array: Array) -> Array:
    return array[:, 0] if array.shape[1:] == (1,) else array


def _float_types(value: Any) -> list[Any]:
    """The types that an argument asks for. Lists, integers and Python numbers ask for none."""
    if isinstance(value, HostOperator):
        value = value.matrix
    arrays = jax.tree.leaves(value) if isinstance(value, Operator) else [value]
    types = [a.dtype for a in arrays if hasattr(a, "dtype") and not getattr(a, "weak_type", False)]
    inexact = (readable_dtype(t) for t in types if jnp.issubdtype(t, jnp.inexact))
    return list(map(jax.dtypes.canonicalize_dtype, inexact))


def _scalar(value: Any, like: Array) -> Any:
    dtype = jnp.finfo(like.dtype).dtype
    return value.astype(dtype) if isinstance(value, Array) else np.asarray(value, dtype)


def _vector(name: str, value: Any, like: Array) -> Array:
    vector = _from_column(as_inexact(name, value))
    if vector.shape != like.shape or jnp.iscomplexobj(vector) > jnp.iscomplexobj(like):
        kind = "vector" if jnp.iscomplexobj(like) else "real vector"
        got = f"{vector.dtype}{list(vector.shape)}"
        raise ValueError(f"{name} must be a {kind} of shape {like.shape}, got {got}")
    return vector.astype(like.dtype)


def _norm_matrix(norm: Any, b: Array) -> Array | Operator:
    """A sparse or a dense matrix, or the vector of a diagonal one."""
    norm = make_readable("norm", norm)
    from_scipy = is_sparse(norm) and hasattr(norm, "tocsr") and norm.shape == 2 * b.shape
    if from_scipy and norm.count_nonzero() == np.count_nonzero(norm.diagonal()):
        norm = np.real_if_close(norm.diagonal())
    if isinstance(norm, DenseOperator):
        norm = norm.matrix
    elif is_sparse(norm) and len(norm.shape) == 1:
        norm = norm.todense()
    sparse = is_sparse(norm) or isinstance(norm, SparseOperator)
    m: Any = as_operator(norm) if sparse else as_inexact("norm", norm)

    values = jax.tree.leaves(m)[0]
    may_be_complex = jnp.iscomplexobj(b) and len(m.shape) == 2
    if m.shape not in (b.shape, 2 * b.shape) or jnp.iscomplexobj(values) > may_be_complex:
        raise ValueError(
            f"norm must be real, of shape {b.shape} or {2 * b.shape}, "
            f"or for a complex problem a Hermitian matrix, got {values.dtype}{list(m.shape)}"
        )
    dtype = b.dtype if may_be_complex else jnp.finfo(b.dtype).dtype
    return jax.tree.map(lambda a: a.astype(dtype) if a.dtype.kind != "i" else a, m)
