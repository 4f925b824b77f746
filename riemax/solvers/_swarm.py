"""Particle swarm optimization, which reads only values of the cost."""

import functools
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.checks import check_count, check_range
from riemax._core.pytree import precise, static
from riemax._core.status import Status, first_status
from riemax._core.tree import Tree
from riemax.manifolds._base import Manifold
from riemax.solvers._differences import directional_difference, gradient_by_differences
from riemax.solvers._linear import Linear
from riemax.solvers._problem import Iterate, Problem, Rounding, extent, minimization
from riemax.solvers._rounding import MARGIN, Noise, measure_noise
from riemax.solvers._solver import Move, Solver, State, cast_like

_PROBES = 8  # Directions of central differences.
_LEAST_STEPS = 50  # The swarm explores for this long, even if it starts at a local minimum.
# The scouts' radius after they find a better point and after they fail.
_WIDEN, _NARROW = 1.5, 0.8
_SCOUT_SHARE = 4  # One particle in so many is a scout.


def _survey(problem: Problem, x: Tree) -> tuple[Iterate, Array]:
    """The iterate at x with a gradient from differences, and the largest curvature seen: NaN beside a wall."""
    manifold = problem.manifold
    h = tree.eps(x) ** (1 / 3) * extent(manifold, x)

    def probe(seed: Array) -> tuple[Tree, Array]:
        noise = lambda a, k: tree.scramble(a.shape, a.real.dtype, seed + k * _PROBES)
        entries = lambda a, k: noise(a, 2 * k) + 1j * noise(a, 2 * k + 1) if jnp.iscomplexobj(a) else noise(a, 2 * k)
        leaves, structure = jax.tree.flatten(x)
        v = manifold.project(x, jax.tree.unflatten(structure, [entries(a, k) for k, a in enumerate(leaves)]))
        v = tree.scale(tree.divide(1, manifold.norm(x, v)), v)
        ends = jax.vmap(lambda t: problem.cost(manifold.retract(x, tree.scale(t, v))))(jnp.stack([h, -h]))
        slope = (ends[0] - ends[1]) / (2 * h)
        return tree.scale(jnp.where(jnp.isfinite(slope), slope, 0), v), (ends - value).sum() / h**2

    value, aux = problem.function(x)
    parts, curvatures = jax.vmap(probe)(jnp.arange(_PROBES))
    grad = jax.tree.map(lambda a: a.mean(0) * manifold.dim, parts)
    norm = jnp.sqrt(manifold.dim * jax.vmap(lambda v: manifold.inner(x, v, v))(parts).mean())
    return Iterate(x, value, grad, norm, aux), jnp.where(jnp.isfinite(curvatures).all(), curvatures.max(), jnp.nan)


def _resolution(here: Iterate, curvature: Array) -> Array:
    """The gradient norm at points whose values rounding confuses with a minimum's."""
    return jnp.sqrt(2 * MARGIN * tree.eps(here.value) * abs(here.value)) * jnp.sqrt(jnp.fmax(curvature, 0))


class _ValuesOnly(Problem):
    def evaluate(self, x: Tree) -> Iterate:
        return _survey(self, x)[0]

    def start(self, x: Tree) -> tuple[Iterate, Rounding]:
        here, curvature = _survey(self, x)
        terms = MARGIN * jnp.fmax(abs(curvature), 0) * extent(self.manifold, x) ** 2
        return here, Rounding(terms * tree.eps(x), _resolution(here, curvature))

    def noise(self, state: State) -> Noise:
        """Values locate a minimum to half the digits of x, so nothing closer counts."""
        return measure_noise(self.cost, state.x, state.value, state.rounding.value, tree.eps(state.x) ** -0.5)

    def second_order(self, here: Iterate) -> tuple[Tree, Linear]:
        gradient = functools.partial(gradient_by_differences, self.cost)
        g = gradient(here.x)
        convert = precise(precise(self.manifold.hessian_at)(here.x, g))
        return self.manifold.egrad_to_rgrad(here.x, g), lambda u: convert(
            u, directional_difference(gradient, here.x, u)
        )


class _Memory(NamedTuple):
    positions: Tree
    velocities: Tree
    best_positions: Tree
    best_values: Array
    scout_radius: Array


class ParticleSwarm(Solver):
    """A global search that never differentiates the cost, for small problems.

    Each particle is drawn to its own best point and to the swarm's, as in Borckmans, Ishteva and Absil, *A modified
    particle swarm optimization algorithm for the best low multilinear rank approximation of higher-order tensors*
    (2010). A quarter of them search at random around the best point, so that the swarm cannot settle on a slope.

    `grad_norm` is estimated from central differences in a few directions, and the default `rtol` is 1e-6 in float64
    and 3e-3 in float32. Success means that this estimate is small and that the cost curves upwards: a local minimum,
    with no promise of a global one. On a plateau, and at most kinks, the solve ends as `STALLED` with its best point.

    Attributes:
        particles: The size of the swarm.
        key: The source of randomness. By default a fixed key.
        radius: Start the particles this far from x0. By default they start at `manifold.random_point`.
        inertia: The share of its velocity that a particle keeps.
        nostalgia: The pull of a particle's own best point.
        social: The pull of the swarm's best point.
    """

    particles: int = static(default=40)
    _: KW_ONLY
    key: Array | None = None
    radius: float | None = None
    inertia: float = 0.7
    nostalgia: float = 1.5
    social: float = 1.5

    _max_steps: ClassVar[int] = 2000
    _default_rtol: ClassVar[tuple[float, float]] = (1e-6, 3e-3)  # Values resolve only half the digits of a gradient.
    _confirms: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_count("particles", self.particles, least=2)
        check_range("radius", self.radius)
        check_range("inertia", self.inertia, 0, 1, closed=True)
        check_range("nostalgia", self.nostalgia, closed=True)
        check_range("social", self.social, closed=True)

    def _problem(self, cost: Callable[..., Any], manifold: Manifold, x: Tree, args: Any, has_aux: bool) -> Problem:
        return _ValuesOnly(minimization(cost, manifold, x, args, has_aux).function, manifold)

    def _keys(self, step: Any) -> Array:
        key = jax.random.key(0) if self.key is None else self.key
        return jax.random.split(jax.random.fold_in(key, step), self.particles)

    def _init(self, problem: Problem, here: Iterate) -> _Memory:
        manifold, x = problem.manifold, here.x

        def draw(key: Array) -> Tree:
            if self.radius is None:
                return cast_like(manifold.random_point(key, here.grad_norm.dtype), x)
            return manifold.retract(x, tree.scale(self.radius, manifold.random_tangent(key, x)))

        positions = jax.vmap(draw)(self._keys(0))
        unseen = jnp.full(self.particles, jnp.inf, here.value.dtype)
        return _Memory(positions, tree.zeros_like(positions), positions, unseen, extent(manifold, x) / 10)

    def _step(self, problem: Problem, state: State, tol: Array) -> Move:
        manifold, memory = problem.manifold, state.memory
        scouts = jnp.arange(self.particles) < max(1, self.particles // _SCOUT_SHARE)
        values = jax.vmap(problem.cost)(memory.positions)
        values = jnp.where(jnp.isfinite(values), values, jnp.inf)
        winner = jax.tree.map(lambda a: a[values.argmin()], memory.positions)
        new, curvature = _survey(problem, tree.where(values.min() < state.value, winner, state.x))
        found = jnp.where(scouts, values, jnp.inf).min() < state.value
        radius = jnp.clip(memory.scout_radius * jnp.where(found, _WIDEN, _NARROW), max=extent(manifold, new.x))
        radius = jnp.where(radius < tree.eps(new.x) * extent(manifold, new.x), extent(manifold, new.x), radius)

        def fly(key: Array, scout: Array, x: Tree, v: Tree, own: Tree, better: Array) -> tuple[Tree, Tree, Tree]:
            own = tree.where(better, x, own)
            leaves, structure = jax.tree.flatten(x)
            draws = [
                jax.random.uniform(jax.random.fold_in(key, i), (3, *a.shape), a.real.dtype)
                for i, a in enumerate(leaves)
            ]

            def push(u: Array, x: Array, v: Array, own: Array, best: Array) -> Array:
                pull = self.inertia * v + self.nostalgia * u[0] * (own - x) + self.social * u[1] * (best - x)
                around = (2 * u[2] - 1) * (jnp.exp(2j * jnp.pi * u[0]) if jnp.iscomplexobj(x) else 1)
                return jnp.where(scout, around, pull).astype(x.dtype)

            v = jax.tree.map(push, jax.tree.unflatten(structure, draws), x, v, own, new.x)
            x = tree.where(scout, new.x, x)
            v = manifold.project(x, v)
            v = tree.scale(jnp.where(scout, tree.divide(radius, manifold.norm(x, v)), 1), v)
            y = manifold.retract(x, v)
            v = manifold.transport(x, y, v)
            return *tree.where(tree.all_finite((y, v)), (y, v), (own, tree.zeros_like(v))), own

        better = values < memory.best_values
        keys = self._keys(state.steps + 1)
        flown = jax.vmap(fly)(keys, scouts, memory.positions, memory.velocities, memory.best_positions, better)
        memory = _Memory(*flown, jnp.minimum(values, memory.best_values), radius)
        settled = (curvature > 0) & (new.grad_norm <= tol) & (state.steps >= _LEAST_STEPS)
        status = first_status((settled, Status.CONVERGED), otherwise=Status.RUNNING)
        return Move(new, memory, self.particles + 2 * _PROBES + 1, status=status)
