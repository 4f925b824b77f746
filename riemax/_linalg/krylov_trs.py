"""The trust-region subproblem from two Krylov spaces.

That of the gradient gives a stationary point, as in GLTR (Gould, Lucidi, Roma and Toint, 1999). That of a random vector
either shows that no eigenvalue lies below its multiplier, or finds the eigenvector that the gradient cannot see.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._linalg.lanczos import Budget, Growth, Product, begin, clear_of_spectrum, grow, solve_shifted
from riemax._linalg.spectrum import lowest_ritz_value, raise_bound, ritz_vector, unbounded
from riemax._linalg.tridiagonal import Tridiagonal, multiplier, resolvent, step_to_sphere, unit_norm

# Well below the spectrum, the gap is of second order in the residual. Then the point's own error sets the pace.
_POINT_ERROR, _POINT_ERROR_PER_ACCURACY = 1e-9, 1e4
# Far above rounding, these multiples of the accuracy for the bound and a boundary point's residual give 0.8 of the gap
# allowed, which is 8 times the accuracy.
_BOUND_SHARE, _RESIDUAL_SHARE, _ROOMY_ULPS = 2.4, 3.2, 100
_REPEAT_SLACK = 1.1  # A second pass may leave this multiple of the residual of the first.


class Candidate(NamedTuple):
    """A method's answer on the unit sphere or ball, with what it learnt of the spectrum."""

    x: Array
    on_boundary: Array
    lowest: Array  # A lower bound on the eigenvalues; -inf if there is none.
    hard_case: Array
    norm: Array  # A lower bound on the norm of the matrix.
    products: Array
    exhausted: Array  # Whether a budget ran out.


class _Estimate(NamedTuple):
    multiplier: Array
    residual: Array  # 0 if it is small enough for any spectrum.


class _Spaces(NamedTuple):
    gradient: Growth
    random: Growth | None
    passes: Array
    done: Array


def solve_krylov(
    product: Product,
    b: Array,
    noise: Array,
    limits: Budget,
    accuracy: Any,
    ball: bool,
    certify: bool = True,
    floor: Any = -jnp.inf,
    skip: Any = False,
) -> Candidate:
    """Minimise `x'Ax / 2 + b'x` on the unit sphere or ball, for a problem of size about 1.

    Args:
        product: `v -> A v`.
        b: The gradient.
        noise: A standard normal vector.
        limits: Bounds on each of the two Lanczos processes.
        accuracy: Of the objective and of the bound on the spectrum, relative to `|A| + |b|`.
        ball: Whether x may lie inside.
        certify: Whether to use the second space.
        floor: A lower bound on the spectrum. If it lies well above the multiplier, it spares the second space.
        skip: Take no steps; the answer then means nothing.
    """
    start, b_norm = unit_norm(b)
    # Without the second space, b = 0 gives way to a gradient too small to matter.
    gamma = b_norm if certify else jnp.where(b_norm > 0, b_norm, accuracy / 4).astype(b.dtype)
    ceiling = 0 if ball else jnp.inf
    point_error = jnp.minimum(_POINT_ERROR, _POINT_ERROR_PER_ACCURACY * accuracy).astype(b.dtype)
    roomy = accuracy > _ROOMY_ULPS * tree.eps(b)
    bound_accuracy = accuracy * jnp.where(roomy, _BOUND_SHARE, 1).astype(b.dtype)
    well_above = lambda mu, size: mu + (tree.eps(b) ** 0.5 + accuracy) * size

    def one_pass(s: _Spaces) -> _Spaces:
        """The first pass trusts the gradient's space for the distance to the spectrum; a second one does not."""

        def check(t: Tridiagonal) -> tuple[Array, _Estimate]:
            mu = multiplier(t, gamma, ceiling)
            y = resolvent(t, mu)
            # On the boundary x will have norm 1, whatever it has now.
            length = jnp.where(mu == ceiling, gamma * y.norm, 1) if certify else gamma * y.norm
            residual = jnp.where(gamma == 0, 0, gamma * y.left_over)
            share = jnp.where(roomy & (mu < -accuracy if ball else True), _RESIDUAL_SHARE, 1).astype(b.dtype)
            tiny = residual <= share * accuracy * (t.norm() * length + gamma)
            close = (s.passes == 0) & resolvent(t, mu + residual / (point_error * length)).definite
            return tiny | close, _Estimate(mu, jnp.where(tiny, 0, residual))

        gradient = grow(product, s.gradient._replace(done=skip), limits, check)
        if s.random is None:
            return _Spaces(gradient, None, s.passes + 1, jnp.array(True))
        (mu, residual), size = gradient.finding, gradient.space.t.norm() + gamma
        # A bound at this level makes the gap small although the residual is not.
        level = mu + jnp.where(residual > 0, residual**2 / (accuracy * size) + bound_accuracy * size, 0)
        spared = skip | s.random.done | (floor > well_above(level, size))
        random = raise_bound(product, s.random._replace(done=spared), limits, level, bound_accuracy, size)
        tight = (residual == 0) | (jnp.maximum(random.finding, floor) + bound_accuracy * size >= level)
        return _Spaces(gradient, random, s.passes + 1, tight | skip | ~gradient.done | (s.passes > 0))

    zero, no = jnp.zeros_like(gamma), jnp.array(False)
    gradient = Growth(begin(jnp.where(b_norm > 0, start, noise), limits), no, _Estimate(zero, zero))
    first = _Spaces(gradient, unbounded(noise, limits) if certify else None, jnp.zeros((), "int32"), no)
    gradient, random, _, _ = lax.while_loop(lambda s: ~s.done, one_pass, first)
    space, mu, norm = gradient.space, gradient.finding.multiplier, gradient.space.t.norm()
    found = Candidate(b, no, zero - jnp.inf, no, norm, space.steps, ~gradient.done)

    if random is not None:
        ritz_value = jnp.where(random.space.steps > 0, lowest_ritz_value(random.space.t), jnp.inf)
        norm = jnp.maximum(norm, random.space.t.norm())
        slack = accuracy * jnp.where(norm + gamma > 0, norm + gamma, 1)
        # A singular matrix leaves an interior solution where it is.
        mu = jnp.where((mu == ceiling) & (ritz_value > -slack), mu, jnp.minimum(mu, ritz_value))
        far = (mu == ceiling) | (ritz_value > well_above(mu, norm + gamma) + slack)
        lowest = ritz_vector(product, random.space, ritz_value, accuracy, skip=far)
        found = found._replace(
            lowest=jnp.maximum(random.finding, floor),
            hard_case=ritz_value - mu <= slack,
            norm=norm,
            products=found.products + random.space.steps + lowest.products,
            exhausted=found.exhausted | ~random.done,
        )

    shift = jnp.where(mu < ceiling, clear_of_spectrum(space, mu), mu)
    first_pass = resolvent(space.t, shift)
    target = jnp.fmax(_REPEAT_SLACK * first_pass.left_over / first_pass.norm, accuracy * norm / 2)
    point = solve_shifted(product, space, shift, target)
    point = point._replace(x=-gamma * point.x, direction=-point.direction)
    # x falls short of the sphere. Each way to reach it adds a residual: take the way that adds least.
    tau = step_to_sphere(point.x, point.direction)
    extension = tau * point.direction
    if random is not None:
        rise = abs(tau) / (point.growth * jnp.maximum(tree.norm(point.x), tree.eps(b)))
        harm = abs(tau) * (rise + point.left_over) + jnp.maximum(mu + rise - ritz_value, 0)
        tau_z = step_to_sphere(point.x, lowest.direction)
        harm_z = abs(tau_z) * (ritz_value - mu + lowest.left_over)
        extension = jnp.where(~far & ~(harm < harm_z), tau_z * lowest.direction, extension)

    on_boundary = mu < ceiling
    x = jnp.where(on_boundary, unit_norm(point.x + extension)[0], jnp.where(b_norm > 0, point.x, 0))
    return found._replace(x=x, on_boundary=on_boundary, products=found.products + point.products)
