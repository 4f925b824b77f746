"""The local inverse of a smooth map between arrays, with derivatives of every order."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core.tree import eps, norm
from riemax._jax.compilation import precise
from riemax._linalg.krylov.conjugate_gradients import Solve, conjugate_gradients

Map = Callable[[Array], Array]

# Near a singular Jacobian, Newton's method gains only about a bit a step.
_MAX_STEPS = 30
# The relative error of a Newton step far from the solution. Near it, the error falls with the miss.
_FORCING = 0.1
# Products for a Newton step, which may stay inexact, and for a derivative, which may not.
_PRODUCTS_OF_STEP, _PRODUCTS_OF_DERIVATIVE = 30, 1000


class _Newton(NamedTuple):
    x: Array
    done: Array
    steps: Array


def invert(fn: Map, target: Array, start: Array, confine: Map) -> Array:
    """The x with `fn(x) = target` that Newton's method finds from the start, or else NaN.

    It suits a map whose Jacobian is well conditioned, and never forms that. `confine` maps each
    iterate into a set that is known to hold the solution.
    """
    size, half_precision = norm(lax.stop_gradient(target)), eps(target) ** 0.5

    @precise
    def newton(residual: Map, x: Array) -> Array:
        def step(state: _Newton) -> _Newton:
            error, jacobian = jax.linearize(residual, state.x)
            miss = norm(error) / size
            # No step needs to be more exact than to square the miss, or to reach rounding level.
            rtol = jnp.minimum(jnp.maximum(miss, eps(x) / miss), _FORCING)
            correction = _solve(jacobian, error, rtol, _PRODUCTS_OF_STEP)
            done = (miss <= half_precision) & correction.converged
            return _Newton(confine(state.x - correction.x), done, state.steps + 1)

        going = lambda state: ~state.done & (state.steps < _MAX_STEPS)
        end = lax.while_loop(going, step, _Newton(x, jnp.array(False), jnp.int32(0)))
        return jnp.where(end.done, end.x, jnp.nan)

    return lax.custom_root(precise(lambda x: fn(x) - target), start, newton, _solve_linearized)


def _solve_linearized(jacobian: Map, b: Array) -> Array:
    def exactly(linear: Map, b: Array) -> Array:
        found = _solve(linear, b, eps(b), _PRODUCTS_OF_DERIVATIVE)
        return jnp.where(found.converged, found.x, jnp.nan)

    return lax.custom_linear_solve(jacobian, b, exactly, exactly)


@precise
def _solve(linear: Map, b: Array, rtol: float | Array, budget: int) -> Solve:
    """`linear(x) = b` by the normal equations. The map need only be linear over the reals."""
    transposed = jax.linear_transpose(linear, b)
    adjoint = lambda w: transposed(w.conj())[0].conj()
    return conjugate_gradients(lambda x: adjoint(linear(x)), adjoint(b), rtol, budget)
