"""From what users pass to arrays of one dtype, or to an error that names the argument."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemax._core.checks import as_inexact, check_range
from riemax._core.closure import close
from riemax._linalg.operators import FunctionOperator, Operator, as_operator, is_sparse
from riemax.subproblem._derivatives import Data
from riemax.subproblem._pipeline import Request

_LARGEST_NORM_MATRIX = 2**13  # A sparse M is factored as a dense one.
_DEFAULT_KEY: Any = np.array([0x243F6A88, 0x85A308D3], np.uint32)  # Unlike any key that may have drawn the problem.


def _floating(value: Any) -> list[Any]:
    """The floating types that an argument asks for. Lists, integers and Python numbers ask for none."""
    arrays = jax.tree.leaves(value) if isinstance(value, Operator) else [value]
    typed = [a for a in arrays if hasattr(a, "dtype") and not getattr(a, "weak_type", False)]
    return [jax.dtypes.canonicalize_dtype(a.dtype) for a in typed if jnp.issubdtype(a.dtype, jnp.inexact)]


def _vector(name: str, value: Any, like: Array) -> Array:
    vector = as_inexact(name, value)
    if vector.shape != like.shape or vector.dtype.kind == "c":
        raise ValueError(f"{name} must be a real vector of shape {like.shape}, got {vector.dtype}{list(vector.shape)}")
    return vector.astype(like.dtype)


def square_operator(A: Any, b: Any) -> tuple[Operator, Array]:
    """A and b in one real dtype of at least single precision."""
    operator, vector = as_operator(A), as_inexact("b", b)
    if vector.ndim != 1 or not vector.size:
        raise ValueError(f"b must be a vector, got shape {vector.shape}; map over a batch with jax.vmap")
    if operator.shape not in (None, 2 * vector.shape):
        raise ValueError(f"A must have shape {2 * vector.shape} to match b, got {operator.shape}")
    asked = [] if isinstance(operator, FunctionOperator) else _floating(A)
    dtype = jnp.result_type(jnp.float32, *(asked + _floating(b) or [vector.dtype]))
    if "c" in (
        dtype.kind,
        vector.dtype.kind,
        *(a.dtype.kind for a in jax.tree.leaves(operator) if hasattr(a, "dtype")),
    ):
        raise TypeError("A and b must be real, got complex numbers")
    vector = vector.astype(dtype)
    if not isinstance(operator, FunctionOperator):
        return jax.tree.map(lambda a: a.astype(dtype) if _floating(a) else a, operator), vector

    function = close(lambda v, f: f(v), vector, (operator.function,)) if isinstance(A, Operator) else close(A, vector)
    out = function.out_shape
    if getattr(out, "shape", None) != vector.shape or out.dtype.kind == "c":
        raise ValueError(f"A must map a vector of shape {vector.shape} to a real one of that shape, got {out}")
    if jnp.promote_types(out.dtype, dtype) != dtype:
        return square_operator(A, vector.astype(out.dtype))
    return operator._replace(function=function), vector


def _norm_matrix(norm: Any, b: Array) -> Array:
    from_scipy = is_sparse(norm) and hasattr(norm, "tocsr") and norm.shape == 2 * b.shape
    if from_scipy and norm.count_nonzero() == np.count_nonzero(norm.diagonal()):
        norm = norm.diagonal()
    if is_sparse(norm):
        if len(b) > _LARGEST_NORM_MATRIX:
            raise ValueError(
                f"norm would be factored as a dense {len(b)}-by-{len(b)} matrix; give a diagonal one, or factor it as "
                "L L' yourself and solve for y = L'x with the function y -> L^-1 A L^-T y"
            )
        norm = norm.todense()
    m = as_inexact("norm", norm)
    if m.shape not in (b.shape, 2 * b.shape) or m.dtype.kind == "c":
        raise ValueError(f"norm must be real, of shape {b.shape} or {2 * b.shape}, got {m.dtype}{list(m.shape)}")
    return m.astype(b.dtype)


def request(A: Any, b: Any, radius: Any, norm: Any, x0: Any, tol: Any, key: Any, point: str = "x0") -> Request:
    operator, b = square_operator(A, b)
    if np.ndim(radius) != 0:
        raise ValueError(f"radius must be a number, got shape {np.shape(radius)}; map over a batch with jax.vmap")
    check_range("radius", radius)
    check_range("tol", tol)
    scalar: Any = lambda a: a.astype(b.dtype) if isinstance(a, Array) else np.asarray(a, b.dtype)
    tol = (1e-12 if b.dtype == jnp.float64 else 1e-5) if tol is None else tol
    return Request(
        Data(operator, b, scalar(radius)),
        None if norm is None else _norm_matrix(norm, b),
        None if x0 is None else _vector(point, x0, b),
        scalar(tol),
        _default_key() if key is None else key,
    )


def _default_key() -> Array:
    return jax.random.wrap_key_data(_DEFAULT_KEY, impl="threefry2x32")
