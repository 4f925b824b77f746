"""The eigenvalues of one positive definite matrix relative to another."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from riemax._core.tree import dot, eps, total
from riemax._jax.compilation import precise
from riemax._linalg import lapack
from riemax._linalg.matrix import adjoint, cholesky, eye_like, invert_lower, sym
from riemax._linalg.matrix_functions import exp_differences, from_spectrum
from riemax._linalg.small_spectra import left_singular_pairs
from riemax._linalg.svd import Factors, thin_svd


@jax.custom_jvp
@precise
def gram_spectrum(m: Array) -> tuple[Array, Array]:
    """The eigenpairs of m m', the largest first."""
    vectors, roots = left_singular_pairs(m, _through_gram_matrix)
    return roots**2, vectors


def _through_gram_matrix(m: Array) -> Factors:
    """The SVD. From m m', unless forming that would cost a third of the digits."""

    def by_svd(state: Any) -> Any:
        # Unless it depends on the loop's state, XLA moves the SVD out of the loop, where it always
        # runs.
        return jnp.array(False), thin_svd(jnp.where(state[0], m, 0))

    values, vectors = lapack.eigh(m @ adjoint(m), symmetrize_input=False)
    spread = values[0] < eps(m) ** (1 / 3) * values[-1]
    left, roots = vectors[:, ::-1], jnp.sqrt(values[::-1])
    factors = left, roots, adjoint(left / roots) @ m
    # A loop rather than a branch: under vmap a branch would always run.
    return lax.while_loop(lambda state: state[0], by_svd, (spread, factors))[1]


@gram_spectrum.defjvp
@precise
def _gram_spectrum_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    values, vectors = gram_spectrum(*primals)
    change = 2 * sym(adjoint(vectors) @ tangents[0] @ adjoint(primals[0]) @ vectors)
    identity = eye_like(change).real
    turn = change * ((1 - identity) / (values - values[:, None] + identity))
    return (values, vectors), (jnp.diagonal(change).real, vectors @ turn)


def _diagonalize(x: Array, y: Array) -> tuple[Array, Array]:
    """Numbers l and a basis W with `W'xW = I` and `W'yW = diag(exp(l))`."""
    whiten = invert_lower(cholesky(x))
    values, vectors = gram_spectrum(whiten @ cholesky(y))
    return jnp.log(values), adjoint(whiten) @ vectors


@jax.custom_jvp
@precise
def squared_log_ratio(x: Array, y: Array) -> Array:
    """The sum of the squared logarithms of the eigenvalues of `inv(x) y`.

    Its value, gradient and Hessian share one eigendecomposition, and a Hessian product takes four
    matrix products. They hold at repeated eigenvalues; third derivatives need distinct ones.
    """
    return jnp.sum(_diagonalize(x, y)[0] ** 2)


def _expand(logs: Array, basis: Array) -> tuple[Array, tuple[Array, Array]]:
    return jnp.sum(logs**2), (
        from_spectrum(-2 * logs, basis),
        from_spectrum(2 * logs * jnp.exp(-logs), basis),
    )


@jax.custom_jvp
@precise
def _value_and_gradients(x: Array, y: Array) -> tuple[Array, tuple[Array, Array]]:
    return _expand(*_diagonalize(x, y))


def _moving(tangents: tuple[Any, ...]) -> dict[int, Array]:
    """The tangents of the arguments that vary, by position: the other one is usually data."""
    return {
        i: tangent for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)
    }


def _slope(gradients: tuple[Array, Array], tangents: tuple[Any, ...]) -> Array:
    return total([dot(gradients[i], tangent) for i, tangent in _moving(tangents).items()])


def _squared_log_ratio_jvp(
    primals: tuple[Array, Array], tangents: tuple[Any, ...]
) -> tuple[Array, Array]:
    value, gradients = _value_and_gradients(*primals)
    return value, _slope(gradients, tangents)


@precise
def _value_and_gradients_jvp(
    primals: tuple[Array, Array], tangents: tuple[Any, ...]
) -> tuple[Any, Any]:
    logs, basis = _diagonalize(*primals)
    value, gradients = _expand(logs, basis)
    # In this basis each block of the Hessian scales entries, by divided differences of t log t,
    # -log t and log t / t.
    mean = lambda a: (a[:, None] + a) / 2
    differences = 1 / exp_differences(logs)
    xx = mean(logs) + mean(jnp.exp(logs)) * differences
    yy = mean(jnp.exp(-logs)) * differences - mean(logs) * jnp.exp(-2 * mean(logs))
    moves = {i: adjoint(basis) @ sym(tangent) @ basis for i, tangent in _moving(tangents).items()}
    changes = tuple(
        basis @ total([2 * row[i] * move for i, move in moves.items()]) @ adjoint(basis)
        for row in ((xx, -differences), (-differences, yy))
    )
    return (value, gradients), (_slope(gradients, tangents), changes)


squared_log_ratio.defjvp(_squared_log_ratio_jvp, symbolic_zeros=True)
_value_and_gradients.defjvp(_value_and_gradients_jvp, symbolic_zeros=True)
