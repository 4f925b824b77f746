"""Seed preconditioners: approximations M of A for which `M + shift I` is cheap to invert."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from riemax._core import tree
from riemax._core.arrays import as_inexact
from riemax._core.checks import (
    check_count,
    check_function,
    check_range,
    check_type,
    is_traced,
)
from riemax._core.pytree import Pytree
from riemax._jax.closure.tracing import close
from riemax._jax.compilation import compiled
from riemax._linalg import lapack
from riemax._linalg.as_operator import as_operator, trace_function
from riemax._linalg.operators import FunctionOperator, Operator
from riemax._linalg.orthonormal import thin_qr


class Preconditioner(Pytree, abc.ABC):
    """A symmetric approximation M of A, made by `sketch`, `diagonal` or `shifted_solve`.

    Examples:
        >>> import riemax as rx
        >>> isinstance(rx.subproblem.diagonal([1, 10, 100]), rx.subproblem.Preconditioner)
        True
    """

    @property
    def matvecs(self) -> int:
        """The products with A that it took to build."""
        return 0

    @abc.abstractmethod
    def _multiply(self, v: Array) -> Array: ...

    @abc.abstractmethod
    def _solve(self, shift: Array, v: Array) -> Array:
        """`(M + shift I)^-1 v`, for a shift that makes this definite."""

    @abc.abstractmethod
    def _bounds(self) -> tuple[Any, Any]:
        """Bounds on the spectrum of M."""

    def _bind(self, b: Array) -> "Preconditioner":
        """This preconditioner for vectors like b. Raises if it is for another size."""
        for apply in (self._multiply, lambda v: self._solve(jnp.ones((), b.dtype), v)):
            try:
                shape = jax.eval_shape(apply, b).shape
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"preconditioner does not fit b, of shape {b.shape}: {error}"
                ) from error
            if shape != b.shape:
                raise ValueError(
                    f"preconditioner must give vectors of shape {b.shape}, got {shape}"
                )
        return self


def check_preconditioner(value: Any) -> None:
    check_type("preconditioner", value, Preconditioner, "made by sketch, diagonal or shifted_solve")


class _Diagonal(Preconditioner):
    entries: Array

    def _multiply(self, v: Array) -> Array:
        return self.entries * v

    def _solve(self, shift: Array, v: Array) -> Array:
        return v / (self.entries + shift)

    def _bounds(self) -> tuple[Any, Any]:
        return self.entries.min(), self.entries.max()


def diagonal(entries: ArrayLike) -> Preconditioner:
    """The preconditioner `diag(entries)`, such as the diagonal of A.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> A = jnp.diag(jnp.logspace(0, 3, 50)) + 0.01
        >>> method = rx.subproblem.Reflection(preconditioner=rx.subproblem.diagonal(jnp.diag(A)))
        >>> print(rx.btrs(A, jnp.ones(50), method=method).success)
        True
    """
    entries = as_inexact("entries", entries)
    if entries.ndim != 1 or entries.dtype.kind == "c":
        raise ValueError(f"entries must be a real vector, got {entries.dtype}{list(entries.shape)}")
    if not is_traced(finite := tree.all_finite(entries)) and not finite:
        raise ValueError("entries must be finite, got NaN or infinity")
    return _Diagonal(entries)


class _Sketch(Preconditioner):
    """These eigenpairs, and the eigenvalue `rest` on their complement."""

    values: Array
    vectors: Array  # As rows.
    rest: Array

    @property
    def matvecs(self) -> int:
        return 2 * self.values.shape[-1] + 1

    def _apply(self, function: Callable[[Array], Array], v: Array) -> Array:
        """`function(M) v`."""
        on_rest = function(self.rest)
        corrections = (function(self.values) - on_rest) * (self.vectors @ v)
        return on_rest * v + corrections @ self.vectors

    def _multiply(self, v: Array) -> Array:
        return self._apply(lambda value: value, v)

    def _solve(self, shift: Array, v: Array) -> Array:
        # Woodbury's formula, whose small matrix is diagonal in this basis.
        return self._apply(lambda value: 1 / (value + shift), v)

    def _bounds(self) -> tuple[Any, Any]:
        return jnp.minimum(self.values.min(), self.rest), jnp.maximum(self.values.max(), self.rest)


def sketch(A: Any, rank: int, key: Array, *, like: ArrayLike | None = None) -> Preconditioner:
    """A randomised preconditioner that holds the `rank` eigenvalues of A of largest modulus.

    It takes `2 rank + 1` products, and puts the mean of the other eigenvalues in their place. It
    pays when those others are far smaller, and it serves any number of solves with the same A.

    Args:
        A: A symmetric matrix, in any form that `btrs` takes.
        rank: Less than the size of A.
        key: For the random test vectors.
        like: A vector that A applies to, such as b. Needed only if A is a function.

    Examples:
        >>> import jax, jax.numpy as jnp, riemax as rx
        >>> A = jnp.diag(jnp.ones(50).at[:3].set(1e3))
        >>> seed = rx.subproblem.sketch(A, 5, jax.random.key(0))
        >>> method = rx.subproblem.Reflection(preconditioner=seed)
        >>> print(seed.matvecs, rx.btrs(A, jnp.ones(50), method=method).success)
        11 True
    """
    operator = as_operator(A)
    check_count("rank", rank)
    if like is not None:
        like = as_inexact("like", like)
    elif operator.shape is None:
        raise ValueError("A is a function, whose size is unknown: pass like=b")
    else:
        single = jax.ShapeDtypeStruct(operator.shape[-1:], jnp.float32)
        like = jnp.zeros(single.shape, jax.eval_shape(lambda v: operator @ v, single).dtype)
    if like.ndim != 1 or operator.shape not in (None, 2 * like.shape):
        raise ValueError(
            f"A must be square and apply to vectors of shape {like.shape}, "
            f"got shape {operator.shape}"
        )
    if rank >= len(like):
        raise ValueError(f"rank must be less than the size of A, {len(like)}, got {rank}")
    if isinstance(operator, FunctionOperator):
        operator, _ = trace_function("A", operator, like)
    return _sketch(operator, jax.random.normal(key, (len(like), rank + 1), like.dtype))


@compiled
def _sketch(operator: Operator, noise: Array) -> Preconditioner:
    # The last column of the basis is a random vector of the complement.
    basis = thin_qr(jnp.hstack([operator @ noise[:, :-1], noise[:, -1:]]))[0]
    core = basis.T @ (operator @ basis)
    values, rotation = lapack.eigh(core[:-1, :-1])
    return _Sketch(values, (basis[:, :-1] @ rotation).T, core[-1, -1])


class _ShiftedSolve(Preconditioner):
    multiply: Callable[[Array], Array]
    solve: Callable[[tuple[Array, Array]], Array]
    lowest: Any

    def _multiply(self, v: Array) -> Array:
        return self.multiply(v)

    def _solve(self, shift: Array, v: Array) -> Array:
        return self.solve((shift, v))

    def _bounds(self) -> tuple[Any, Any]:
        return self.lowest, jnp.inf

    def _bind(self, b: Array) -> Preconditioner:
        super()._bind(b)
        solve = close(lambda pair: self.solve(pair), (jnp.ones((), b.dtype), b))
        return self._replace(multiply=close(lambda v: self.multiply(v), b), solve=solve)


def _spread(function: Callable[..., Array], arguments: tuple[Array, ...]) -> Array:
    return function(*arguments)


def shifted_solve(
    M: Any, solve: Callable[[Array, Array], Array], lowest: ArrayLike
) -> Preconditioner:
    """A preconditioner from your own solver, such as a fast transform or a banded factorisation.

    Args:
        M: A symmetric approximation of A, in any form that `btrs` takes.
        solve: A JAX function `(shift, v) -> (M + shift I)^-1 v`. Every shift is above `-lowest`.
        lowest: The lowest eigenvalue of M, or a close lower bound.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> spectrum = 2 - 2 * jnp.cos(2 * jnp.pi * jnp.arange(33) / 64)
        >>> A = lambda v: 2 * v - jnp.roll(v, 1) - jnp.roll(v, -1)
        >>> solve = lambda shift, v: jnp.fft.irfft(jnp.fft.rfft(v) / (spectrum + shift))
        >>> seed = rx.subproblem.shifted_solve(A, solve, lowest=0.0)
        >>> method = rx.subproblem.Reflection(preconditioner=seed)
        >>> print(rx.btrs(A, jnp.linspace(0, 1, 64), method=method).success)
        True
    """
    check_function("solve", solve, "(shift, v) -> v")
    check_range("lowest", lowest, -jnp.inf)
    multiply = Partial(Operator.__matmul__, as_operator(M))
    solve = solve if isinstance(solve, Partial) else Partial(solve)
    return _ShiftedSolve(multiply, Partial(_spread, solve), lowest)
