"""Particle swarm optimization, which reads only values of the cost."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.checks import check_count, check_range
from riemax._core.pytree import static
from riemax._core.status import Status, first_status
from riemax._core.tree import Tree
from riemax.manifolds._base import Manifold
from riemax.solvers._derivative_free.problem import (
    ESTIMATE_EVALS,
    ValuesOnlySolver,
    estimate_gradient,
)
from riemax.solvers._problem import Problem
from riemax.solvers._solver import Move
from riemax.solvers._state import Iterate, State
from riemax.solvers._tangent import TangentSpace

_LEAST_STEPS = 50  # The swarm explores for this long, even if it starts at a local minimum.
_WIDEN, _NARROW = 1.5, 0.8  # The scouts' radius, after they find a better point and after not.
_SCOUT_SHARE = 4  # One particle in so many is a scout.


class _Memory(NamedTuple):
    positions: Tree
    velocities: Tree
    best_positions: Tree
    best_values: Array
    scout_radius: Array


class ParticleSwarm(ValuesOnlySolver):
    """A global search that never differentiates the cost, for small problems.

    Each particle x is drawn to its own best point p and to the swarm's best point q, with weights a
    and b that are uniform in [0, 1] for each entry:

        v <- project(inertia v + nostalgia a (p - x) + social b (q - x))
        x <- retract(x, v)

    See Borckmans, Ishteva and Absil, *A modified particle swarm optimization algorithm for the best
    low multilinear rank approximation of higher-order tensors* (2010). A quarter of the particles
    are scouts, which search at random around q, so that the swarm cannot settle on a slope.

    `grad_norm` is estimated from central differences in a few directions, and the default `rtol` is
    1e-6 in float64 and 3e-3 in float32. Success means that this estimate is small and that the cost
    curves upwards: a local minimum, with no promise of a global one. On a plateau, and at most
    kinks, the solve ends as `STALLED` with its best point.

    Args:
        particles: The size of the swarm.
        key: The source of randomness. By default a fixed key.
        radius: Start the particles this far from x0. By default they start at
            `manifold.random_point`.
        inertia: The share of its velocity that a particle keeps.
        nostalgia: The pull of a particle's own best point.
        social: The pull of the swarm's best point.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> result = rx.minimize(jnp.sum, rx.Sphere(4), solver=rx.ParticleSwarm(particles=20))
        >>> print(f"{result.value:.2f}")
        -2.00
    """

    particles: int = static(default=40)
    _: KW_ONLY
    key: Array | None = None
    radius: float | None = None
    inertia: float = 0.7
    nostalgia: float = 1.5
    social: float = 1.5

    _max_steps: ClassVar[int] = 2000

    def __post_init__(self) -> None:
        check_count("particles", self.particles, least=2)
        check_range("radius", self.radius)
        check_range("inertia", self.inertia, 0, 1, closed=True)
        check_range("nostalgia", self.nostalgia, closed=True)
        check_range("social", self.social, closed=True)

    def init_memory(self, problem: Problem, here: Iterate) -> _Memory:
        manifold, space = problem.manifold, TangentSpace(problem.manifold, here.x)

        def draw(key: Array) -> Tree:
            if self.radius is None:
                return tree.cast_like(manifold.random_point(key, here.grad_norm.dtype), here.x)
            return space.retract(tree.scale(self.radius, manifold.random_tangent(key, here.x)))

        positions = jax.vmap(draw)(self._keys(0))
        return _Memory(
            positions=positions,
            velocities=tree.zeros_like(positions),
            best_positions=positions,
            best_values=jnp.full(self.particles, jnp.inf, here.value.dtype),
            scout_radius=space.extent() / 10,
        )

    def move(self, problem: Problem, state: State, tol: Array) -> Move:
        manifold, old = problem.manifold, state.memory
        values = jax.vmap(problem.cost)(old.positions)
        values = jnp.where(jnp.isfinite(values), values, jnp.inf)
        winner = tree.index(old.positions, values.argmin())
        leader = tree.where(values.min() < state.value, winner, state.x)
        new, curvature = estimate_gradient(problem, leader)

        is_scout = jnp.arange(self.particles) < max(1, self.particles // _SCOUT_SHARE)
        scouts_found = jnp.where(is_scout, values, jnp.inf).min() < state.value
        radius = _next_radius(TangentSpace(manifold, leader), old.scout_radius, scouts_found)

        bests = jax.vmap(tree.where)(values < old.best_values, old.positions, old.best_positions)
        fly = lambda *particle: self._fly(manifold, leader, radius, *particle)
        keys = self._keys(state.steps + 1)
        positions, velocities = jax.vmap(fly)(keys, is_scout, old.positions, old.velocities, bests)
        memory = _Memory(positions, velocities, bests, jnp.minimum(values, old.best_values), radius)

        settled = (curvature > 0) & (new.grad_norm <= tol) & (state.steps >= _LEAST_STEPS)
        status = first_status((settled, Status.CONVERGED), otherwise=Status.RUNNING)
        return Move(new, memory, self.particles + ESTIMATE_EVALS, status=status)

    def _fly(
        self,
        manifold: Manifold,
        leader: Tree,
        radius: Array,
        key: Array,
        is_scout: Array,
        x: Tree,
        v: Tree,
        own_best: Tree,
    ) -> tuple[Tree, Tree]:
        """One particle's next position and velocity."""

        def velocity(draws: Array, x: Array, v: Array, own: Array, leader: Array) -> Array:
            a, b, c = draws
            to_own, to_leader = self.nostalgia * a * (own - x), self.social * b * (leader - x)
            pulled = self.inertia * v + to_own + to_leader
            phase = jnp.exp(2j * jnp.pi * a) if jnp.iscomplexobj(x) else 1
            return jnp.where(is_scout, (2 * c - 1) * phase, pulled).astype(x.dtype)

        v = jax.tree.map(velocity, _uniform_triples(key, x), x, v, own_best, leader)
        x = tree.where(is_scout, leader, x)
        v = manifold.project(x, v)
        v = tree.scale(jnp.where(is_scout, tree.divide(radius, manifold.norm(x, v)), 1), v)

        y = manifold.retract(x, v)
        v = manifold.transport(x, y, v)
        return tree.where(tree.all_finite((y, v)), (y, v), (own_best, tree.zeros_like(v)))

    def _keys(self, step: Any) -> Array:
        key = jax.random.key(0) if self.key is None else self.key
        return jax.random.split(jax.random.fold_in(key, step), self.particles)


def _next_radius(space: TangentSpace, radius: Array, found: Array) -> Array:
    """Once the radius is lost in rounding, the scouts start again from far out."""
    extent = space.extent()
    radius = jnp.minimum(radius * jnp.where(found, _WIDEN, _NARROW), extent)
    return jnp.where(radius < tree.eps(space.x) * extent, extent, radius)


def _uniform_triples(key: Array, x: Tree) -> Tree:
    """Three numbers in [0, 1) for each entry of x."""
    leaves, structure = jax.tree.flatten(x)
    draws = [
        jax.random.uniform(jax.random.fold_in(key, i), (3, *leaf.shape), leaf.real.dtype)
        for i, leaf in enumerate(leaves)
    ]
    return jax.tree.unflatten(structure, draws)
