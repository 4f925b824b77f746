"""The trust-region subproblem for a whole tridiagonal matrix."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._linalg.tridiagonal import Tridiagonal, multiplier, resolvent, shifted_solver, step_to_sphere, unit_norm

_SAFE_SHARE = 0.25  # Of a distance to the spectrum that two inverse iterations overestimate.


class TridiagonalSolution(NamedTuple):
    x: Array
    lowest: Array  # A lower bound on the eigenvalues.
    on_boundary: Array
    hard_case: Array
    norm: Array


def solve_subproblem(diag: Array, off: Array, gamma: Array, accuracy: Array, ball: bool) -> TridiagonalSolution:
    """Minimise `x'Tx / 2 + gamma x[0]` on the unit sphere or ball, for a matrix and gradient of size about 1."""
    return _batch_last(functools.partial(_solve, ball))(diag, off, gamma, accuracy)


def _batch_last(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Have `vmap` hand fn its batch as a last axis. Left alone, it would transpose the batch for every sweep."""
    wrapped = jax.custom_batching.custom_vmap(fn)

    @wrapped.def_vmap
    def rule(size: int, batched: list[bool], *args: Array) -> Any:
        last = [
            jnp.moveaxis(a, 0, -1) if mapped else jnp.broadcast_to(a[..., None], (*a.shape, size))
            for a, mapped in zip(args, batched)
        ]
        out = wrapped(*last)
        return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), out), jax.tree.map(lambda _: True, out)

    return wrapped


def _solve(ball: bool, diag: Array, off: Array, gamma: Array, accuracy: Array) -> TridiagonalSolution:
    t = Tridiagonal.of(diag, off)
    mu = multiplier(t, gamma, 0 if ball else jnp.inf)
    solve = shifted_solver(t, mu)

    def iterate(vectors: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Any]:
        (u, u_norm), (v, v_norm) = map(unit_norm, solve(vectors))
        return (u, v), (u, u_norm, v_norm)

    e1 = jnp.zeros_like(t.diag).at[0].set(1)
    noise = jnp.broadcast_to(tree.scramble((len(diag),), diag.dtype), diag.shape[::-1]).T
    (w, z), (units, growth_w, growth_z) = lax.scan(iterate, (e1, noise), length=2)
    x = -gamma * growth_w[0] * units[0]

    # x falls short of the sphere: by what an ulp of mu changes, which w = (T - mu)^-1 x makes up, or, in the hard
    # case, by a multiple of the lowest eigenvector z. A step tau adds a residual of tau / growth.
    tau_w, tau_z = step_to_sphere(x, w), step_to_sphere(x, z)
    extension = jnp.where(abs(tau_w) * growth_z[1] <= abs(tau_z) * growth_w[1], tau_w * w, tau_z * z)
    on_boundary = mu < 0 if ball else jnp.full(mu.shape, True)
    x = jnp.where(on_boundary, x + extension, x)
    size = t.norm() + abs(gamma)
    hard_case = ~resolvent(t, mu + accuracy * jnp.where(size > 0, size, 1)).definite
    lowest = mu
    if ball:
        # Inside, the multiplier is 0 however far above it the spectrum begins. Inverse iteration has estimated that.
        guess = mu + _SAFE_SHARE / growth_z[1]
        lowest = jnp.where(resolvent(t, guess).definite, guess, mu)
    return TridiagonalSolution(x, lowest, on_boundary, hard_case, t.norm())
