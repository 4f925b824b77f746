"""Matrix functions whose derivatives of every order are right at repeated eigenvalues.

No derivative passes through an eigendecomposition. Each is the solution of a linear equation
written with products alone, which autodiff may differentiate again; eigenvectors only serve to
solve that equation.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from riemax._core.tree import eps
from riemax._jax.compilation import compiled, precise
from riemax._jax.control import by_platform
from riemax._linalg import lapack
from riemax._linalg.matrix import adjoint, eye_like, skew, sym

# `expm` accepts norms up to 2 to this power, and gives NaN beyond.
_MAX_SQUARINGS = 24
# Taylor terms that reach rounding level for a norm of at most 1, by the size in bytes of a real
# number.
_TAYLOR_TERMS = {4: 11, 8: 18}
# The sign iteration multiplies a small singular value by 1.5 a step: from below eps to 1 in under
# two steps a bit.
_SIGN_STEPS_PER_BIT = 3


def from_spectrum(values: Array, vectors: Array) -> Array:
    return (vectors * values) @ adjoint(vectors)


def _solve_diagonalized(
    operator: Callable[[Array], Array], b: Array, vectors: Array, gains: Array
) -> Array:
    """Solve `operator(x) = b`, which in the basis `vectors` multiplies each entry by its gain."""

    def solver(basis: Array, factors: Array) -> Callable[[Any, Array], Array]:
        def solve(_: Any, c: Array) -> Array:
            x = basis @ (factors * (adjoint(basis) @ c @ basis)) @ adjoint(basis)
            return x if jnp.iscomplexobj(b) else x.real

        return precise(solve)

    factors = 1 / gains
    return lax.custom_linear_solve(
        precise(operator), b, solver(vectors, factors), solver(vectors.conj(), factors)
    )


def solve_lyapunov(a: Array, b: Array) -> Array:
    """The x with `a x + x a = b`, for Hermitian a."""
    values, vectors = lapack.eigh(lax.stop_gradient(a))
    return _solve_diagonalized(lambda x: a @ x + x @ a, b, vectors, values[:, None] + values)


@compiled
def expm(a: Array) -> Array:
    """The exponential of any square matrix, by scaling and squaring.

    Two short loops of products: its derivatives compile many times faster than those of
    `jax.scipy.linalg.expm`.
    """
    size = jnp.max(jnp.sum(abs(lax.stop_gradient(a)), axis=0))
    squarings = jnp.ceil(jnp.log2(jnp.maximum(size, 1)))
    small = a * jnp.where(squarings <= _MAX_SQUARINGS, 0.5**squarings, jnp.nan)
    identity = eye_like(a)
    reciprocals = 1 / np.arange(_TAYLOR_TERMS.get(size.dtype.itemsize, 8), 0, -1, dtype=size.dtype)
    series, _ = lax.scan(
        lambda e, r: (identity + r * (small @ e), None), identity + 0 * a, reciprocals
    )
    active = np.arange(_MAX_SQUARINGS, dtype=size.dtype) < squarings

    def square_by(choose: Callable[..., Array]) -> Callable[[Array, Array], Array]:
        return lambda e, active: lax.scan(lambda e, on: (choose(on, e), None), e, active)[0]

    branching = square_by(lambda on, e: lax.cond(on, lambda: e @ e, lambda: e))
    return by_platform(branching, square_by(lambda on, e: jnp.where(on, e @ e, e)), series, active)


def expm_derivative(a: Array, da: Array) -> Array:
    return jax.jvp(expm, (a,), (da,))[1]


def exp_differences(values: Array) -> Array:
    """`(exp(a) - exp(b)) / (a - b)` for all pairs of values, free of cancellation."""
    half = (values[:, None] - values) / 2
    ratio = jnp.where(half == 0, 1, jnp.sinh(half) / jnp.where(half == 0, 1, half))
    return jnp.exp((values[:, None] + values) / 2) * ratio


def logm(a: Array, spectrum: tuple[Array, Array] | None = None) -> Array:
    """The logarithm of a positive definite matrix.

    `spectrum` is its eigenvalues and eigenvectors, if known.
    """
    values, vectors = lax.stop_gradient(spectrum) if spectrum else lapack.eigh(lax.stop_gradient(a))
    return _logm(sym(a), jnp.log(values), vectors)


@jax.custom_jvp
@precise
def _logm(a: Array, logs: Array, vectors: Array) -> Array:
    return sym(from_spectrum(logs, vectors))


@_logm.defjvp
@precise
def _logm_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    _, logs, vectors = primals
    log = _logm(*primals)
    return log, _solve_diagonalized(
        lambda x: expm_derivative(log, x), tangents[0], vectors, exp_differences(logs)
    )


@jax.custom_jvp
@precise
def log_unitary(q: Array) -> Array:
    """A skew logarithm of least norm of an orthogonal or unitary matrix, real if q is.

    NaN for a real reflection.

    In a plane that q turns by the angle t, with skew part `J sin(t)`, the logarithm is `J t`. Near
    a half turn the sine says nothing of t, so there the angle is measured back from pi, and J is
    found as the sign of the skew part.
    """
    cosines, vectors = lapack.eigh(sym(q))
    # Split the obtuse angles at their widest gap, so that no plane is cut in two.
    fences = jnp.pad(
        jnp.clip(cosines, -0.9, -0.1), 1, constant_values=np.array([-0.9, -0.1], cosines.dtype)
    )
    far = jnp.arange(len(q)) < jnp.argmax(jnp.diff(fences))
    angles = jnp.arccos(jnp.minimum(jnp.where(far, -cosines, cosines), 1))
    sines = jnp.where(far[:, None] == far, adjoint(vectors) @ skew(q) @ vectors, 0)
    log = jnp.where(far, -1, 1) * sines / jnp.sinc(angles / jnp.pi) + jnp.pi * _skew_sign(
        sines, far
    )
    return skew(vectors @ log @ adjoint(vectors))


def _skew_sign(a: Array, block: Array) -> Array:
    """The J with `J^2 = -I` nearest to a diagonal block of the skew a, by Newton-Schulz steps."""
    index = np.arange(len(a))
    # At an exact half turn any J will do. This seed has no singular block, unless none can exist.
    seed = 1j * np.eye(len(a)) if jnp.iscomplexobj(a) else np.sign(index[:, None] - index)
    start = jnp.where(block[:, None] & block, skew(a) + eps(a) * seed.astype(a.dtype), 0)
    unsettled = lambda j: abs(jnp.vdot(j, j).real - block.sum(dtype=a.real.dtype)) > eps(a) ** 0.5
    step = lambda j: skew(1.5 * j + 0.5 * j @ j @ j)
    limit = _SIGN_STEPS_PER_BIT * jnp.finfo(a.dtype).nmant
    _, j = lax.while_loop(
        lambda c: (c[0] < limit) & unsettled(c[1]), lambda c: (c[0] + 1, step(c[1])), (0, start)
    )
    return jnp.where(unsettled(j), jnp.nan, step(j))


@log_unitary.defjvp
@precise
def _log_unitary_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (q,), (dq,) = primals, tangents
    log = log_unitary(q)
    angles, vectors = lapack.eigh(-1j * lax.stop_gradient(log))
    along = q @ skew(adjoint(q) @ dq)
    return log, skew(
        _solve_diagonalized(
            lambda x: expm_derivative(log, x), along, vectors, exp_differences(1j * angles)
        )
    )
