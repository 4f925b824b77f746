"""The trust-region subproblem from two Krylov spaces.

That of the gradient gives a stationary point, as in GLTR (Gould, Lucidi, Roma and Toint, 1999). That of a random vector
either shows that no eigenvalue lies below its multiplier, or finds the eigenvector that the gradient cannot see.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._linalg.lanczos import Budget, Krylov, Product, bound_spectrum, combine, lanczos, lowest_ritz_pair
from riemax._linalg.tridiagonal import Tridiagonal, multiplier, resolvent, shifted_solver, step_to_sphere, unit_norm


class Candidate(NamedTuple):
    """A method's answer on the unit sphere or ball, with what it learnt of the spectrum."""

    x: Array
    on_boundary: Array
    lowest: Array  # A lower bound on the eigenvalues; -inf if there is none.
    hard_case: Array
    norm: Array  # A lower bound on the norm of the matrix.
    products: Array
    exhausted: Array  # Whether a budget ran out.


class _Stationary(NamedTuple):
    x: Array
    direction: Array  # (A - mu)^-1 x, normalised: the way x moves as mu rises.
    growth: Array  # The norm of that for a unit x.
    left_over: Array
    products: Array


def _stationary(product: Product, space: Krylov, gamma: Array, mu: Array) -> _Stationary:
    """x = -(A - mu)^-1 b within the Krylov space of b."""
    solve = shifted_solver(space.t, mu)

    def iterate(y: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        unit, growth = unit_norm(solve(y))
        return unit, (unit, growth)

    w, (units, growth) = lax.scan(iterate, jnp.zeros_like(space.t.diag).at[0].set(1), length=2)
    (x, direction), products = combine(product, space, (-gamma * growth[0] * units[0], -w))
    return _Stationary(x, unit_norm(direction)[0], growth[1], space.t.left_over(w), products)


def solve_krylov(
    product: Product,
    b: Array,
    noise: Array,
    limits: Budget,
    accuracy: Any,
    ball: bool,
    certify: bool = True,
    skip: Any = False,
) -> Candidate:
    """Minimise `x'Ax / 2 + b'x` on the unit sphere or ball, for a problem of size about 1.

    Args:
        product: `v -> A v`.
        b: The gradient.
        noise: A standard normal vector.
        limits: Bounds on each of the two Lanczos processes.
        accuracy: Of the residual and of the bound on the spectrum, relative to `|A| + |b|`.
        ball: Whether x may lie inside.
        certify: Whether to use the second space.
        skip: Take no steps; the answer then means nothing.
    """
    start, b_norm = unit_norm(b)
    start = jnp.where(b_norm > 0, start, unit_norm(noise)[0])
    # Without the second space, b = 0 gives way to a gradient too small to matter.
    gamma = b_norm if certify else jnp.where(b_norm > 0, b_norm, accuracy / 4).astype(b.dtype)
    ceiling = 0 if ball else jnp.inf

    def check(t: Tridiagonal) -> tuple[Array, Array]:
        mu = multiplier(t, gamma, ceiling)
        y = resolvent(t, mu)
        # On the boundary x will have norm 1, whatever it has now.
        length = jnp.where(mu == ceiling, gamma * y.norm, 1) if certify else gamma * y.norm
        return (gamma == 0) | (gamma * y.left_over <= accuracy * (t.norm() * length + gamma)), mu

    space, solved, mu = lanczos(product, start, limits, check, jnp.zeros_like(gamma), skip)
    norm, products = space.t.norm(), space.steps
    lowest, ritz_value = jnp.full_like(mu, -jnp.inf), jnp.full_like(mu, jnp.inf)

    if certify:
        low = bound_spectrum(product, noise, limits, mu, accuracy, norm + gamma, skip=skip)
        lowest, solved = low.bound, solved & low.done
        ritz_value, coordinates = lowest_ritz_pair(low.space.t)
        norm = jnp.maximum(norm, low.space.t.norm())
        slack = accuracy * jnp.where(norm + gamma > 0, norm + gamma, 1)
        # A singular matrix leaves an interior solution where it is.
        mu = jnp.where((mu == ceiling) & (ritz_value > -slack), mu, jnp.minimum(mu, ritz_value))
        far = (mu == ceiling) | (ritz_value - mu > tree.eps(b) ** 0.5 * (norm + gamma) + slack)
        (z,), repeated = combine(product, low.space, (coordinates,), skip=far)
        products += low.space.steps + repeated

    point = _stationary(product, space, gamma, mu)
    # x falls short of the sphere. Each way to reach it adds a residual: take the way that adds least.
    tau = step_to_sphere(point.x, point.direction)
    extension = tau * point.direction
    hard_case = jnp.array(False)
    if certify:
        rise = abs(tau) / (point.growth * jnp.maximum(tree.norm(point.x), tree.eps(b)))
        harm = abs(tau) * (rise + point.left_over) + jnp.maximum(mu + rise - ritz_value, 0)
        z = unit_norm(z)[0]
        tau_z = step_to_sphere(point.x, z)
        harm_z = abs(tau_z) * (ritz_value - mu + low.space.t.left_over(coordinates))
        extension = jnp.where(~far & ~(harm < harm_z), tau_z * z, extension)
        hard_case = ritz_value - mu <= slack

    on_boundary = mu < ceiling
    x = jnp.where(on_boundary, unit_norm(point.x + extension)[0], jnp.where(b_norm > 0, point.x, 0))
    return Candidate(x, on_boundary, lowest, hard_case, norm, products + point.products, ~solved)
