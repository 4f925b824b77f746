"""The KKT conditions of a composite problem: units, rounding errors, and Newton's method."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.pytree import Pytree
from riemax._core.tree import Tree
from riemax._jax.compaction import MIDDLE, while_compacted
from riemax._jax.control import compute_if
from riemax.manifolds._euclidean import Euclidean
from riemax.manifolds._product import Product
from riemax.solvers._constrained.problem import CompositeProblem
from riemax.solvers._coordinates import balance_operator
from riemax.solvers._linear_solvers import AmbientSpace, minres, solve_definite
from riemax.solvers._problem import Problem
from riemax.solvers._rounding import MARGIN, ULPS, nudged
from riemax.solvers._tangent import PROBES, THOROUGH_SWEEPS, TangentSpace

_MOST_NEWTON_STEPS = 30
_PATIENCE = 3  # Steps without progress. The residual may rise while the active set changes.
_CONVINCING = 1e-3  # A smaller fall of the residual does not show that Newton's method converges.


class Units(NamedTuple):
    """Sizes that turn each term into a length, and the cost into a squared length."""

    slopes: Array
    curvature: Array

    @property
    def weights(self) -> Array:
        """Those that make each term as stiff as the cost."""
        return self.multipliers / self.slopes

    @property
    def multipliers(self) -> Array:
        """Those that shift each term by a unit of length."""
        return self.curvature / self.slopes


def size_of(x: Tree) -> Array:
    """A length that is large for a change of the arrays of x."""
    return jnp.fmax(tree.norm(x), 1)


def measure_units(problem: CompositeProblem, x: Tree, otherwise: Units | None = None) -> Units:
    """From first derivatives at x and next to it. `otherwise` stands in for a size of 0."""
    space, size = TangentSpace(problem.manifold, x), size_of(x)
    probe, h = space.probe(0), tree.eps(x) ** 0.5 * size
    nearby = space.retract(tree.scale(tree.divide(h, tree.norm(probe)), probe))

    def derivatives(x: Tree) -> tuple[Tree, Array]:
        # By reverse mode alone, which every function supports that has a gradient.
        constraints, pull = jax.vjp(problem.constraints, x)
        push = jax.vjp(pull, constraints)[1]
        along = lambda seed: push((tree.scramble_like(x, seed),))[0]
        return problem._sample(x).egrad, jax.vmap(along)(jnp.arange(PROBES))

    here, there = tree.unstack(lax.map(derivatives, tree.stack(x, nearby)))
    (gradient, slopes), (gradient_change, slope_changes) = here, tree.sub(there, here)
    # The slope at x may vanish. A parabola with value c and curvature k has sqrt(2ck) at a root.
    bend = jnp.sqrt(abs(problem.constraints(x))) * jnp.sqrt(abs(slope_changes).max(0) / h)
    slopes = jnp.fmax(abs(slopes).max(0), bend)
    curvature = jnp.fmax(_length(gradient) / size, _length(gradient_change) / h)
    if problem.penalty is not None:
        far = tree.axpy(tree.divide(size, tree.norm(probe)), probe, x)
        rise = abs(problem.penalty.value(far) - problem.penalty.value(x))
        of_penalty = jnp.where(jnp.isfinite(rise), rise / size**2, 0)
        curvature = jnp.maximum(curvature, of_penalty)
        # A faint penalty gets a weight between its own curvature and the cost's.
        slope = jnp.where(of_penalty > 0, (curvature / of_penalty) ** 0.25, 1)
        slopes = jnp.concatenate([slopes, jnp.full(tree.real_size(x), slope, slopes.dtype)])

    usable = lambda new, old: jnp.where((new > 0) & (new < jnp.inf), new, old)
    units = Units(slopes, curvature.astype(slopes.dtype))
    return jax.tree.map(usable, units, otherwise or Units(1, 1))  # type: ignore[arg-type]


def _length(v: Tree) -> Array:
    """The norm, also where its square would overflow."""
    scale = tree.largest(v)
    return scale * tree.norm(tree.scale(tree.divide(1, scale), v))


def snap(
    problem: CompositeProblem, x: Tree, multipliers: Array, weights: Array
) -> tuple[Tree, Array]:
    """The penalty's proximal point, if it is x to rounding, or else x. And which it is."""
    if problem.penalty is None:
        return x, jnp.array(True)
    p = problem.proximal_point(x, multipliers, weights)
    terms = tree.norm(x) + tree.norm(problem.split(multipliers / weights)[1])
    is_close = tree.norm(tree.sub(x, p)) <= MARGIN * ULPS * tree.eps(x) * terms
    exact = is_close & problem.manifold.contains(p)
    return tree.where(exact, p, x), exact


def with_true_subgradient(
    problem: CompositeProblem, x: Tree, multipliers: Array
) -> tuple[Array, Array]:
    """The multipliers, with the penalty's mended, and whether that is its subgradient at x.

    Beside a large entry of x, a short proximal step is lost in rounding, and so any multiplier
    seems to fit. A step as long as x is not.
    """
    if problem.penalty is None:
        return multipliers, jnp.array(True)
    of_constraints, y = problem.split(multipliers)
    value, size = problem.penalty.value(x).astype(y.dtype), tree.norm(x)
    weight = tree.divide(tree.norm(y) + tree.divide(abs(value), size), size)
    weight = jnp.where(weight > 0, weight, 1)  # At x = 0, any step shows.
    p = problem.proximal_point(x, multipliers, weight[None])
    r = tree.ravel_real(tree.sub(x, p))[0]
    y += weight * r
    # How far the penalty at x lies above its tangent at p.
    gap = value - problem.penalty.value(p) - tree.dot(y, r)
    terms = abs(value) + tree.norm(y) * size
    return jnp.concatenate([of_constraints, y]), gap <= MARGIN * ULPS * tree.eps(x) * terms


def constraint_noise(problem: CompositeProblem, x: Tree, floor: Array) -> Array:
    """A bound on the rounding error of each constraint. Entries of x count as at least `floor`."""
    constraints = problem.constraints(x)
    # A rounded function is a staircase. For one that has not changed, later probes go further.
    ulps = lambda probes: ULPS * 4.0 ** jnp.maximum(probes - ULPS + 1, 0).astype(floor.dtype)

    def probe(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        largest, probes = carry
        change = abs(problem.constraints(nudged(x, ulps(probes), probes, floor)) - constraints)
        counts = jnp.isfinite(change) & ((probes < ULPS) | (largest == 0))
        return jnp.where(counts, jnp.maximum(largest, change), largest), probes + 1

    def unfinished(carry: tuple[Array, Array]) -> Array:
        largest, probes = carry
        return (probes < ULPS) | ((largest == 0).any() & (ulps(probes) <= tree.eps(x) ** -0.5))

    first = jnp.zeros_like(constraints), jnp.int32(0)
    return MARGIN * lax.while_loop(unfinished, probe, first)[0]


def dependence(problem: CompositeProblem, x: Tree, multipliers: Array, units: Units) -> Array:
    """Weights without a pattern that sum the active constraints' gradients to 0.

    They are all 0 unless an inequality takes part.
    """
    slopes, eps = problem.split(units.slopes)[0], tree.eps(x)
    active = ~problem.is_inequality | (problem.split(multipliers)[0] > 0)
    along = lambda v: (
        active * problem.constraints(tree.add(x, problem.manifold.project(x, v))) / slopes
    )
    values, pull = jax.vjp(along, tree.zeros_like(x))
    push = jax.vjp(pull, values)[1]
    gram = lambda u: push(tree.conj(pull(u)))[0]

    probe = active * tree.scramble(slopes.shape, slopes.dtype)
    target, budget = eps**0.8 * tree.norm(probe), THOROUGH_SWEEPS * (len(slopes) + 10)
    rest = probe - solve_definite(AmbientSpace(), gram, gram(probe), target, budget)
    counts = abs(rest) > eps**0.25
    return jnp.where(counts & jnp.any(counts & problem.is_inequality), rest / slopes, 0)


class _InUnits(Pytree):
    problem: CompositeProblem
    units: Units

    def __call__(self, point: tuple[Tree, Array]) -> tuple[Array, None]:
        (x, shifts), units = point, self.units
        value = self.problem.augmented(x, shifts * units.multipliers, units.weights)
        return value / units.curvature.astype(value.dtype), None


class SaddleProblem(Problem):
    """The augmented Lagrangian in `Units`, on pairs of x and multipliers."""

    _definite: ClassVar[bool] = False

    @classmethod
    def of(cls, problem: CompositeProblem, units: Units) -> "SaddleProblem":
        of_multipliers = Euclidean(len(units.slopes))
        return cls(_InUnits(problem, units), Product((problem.manifold, of_multipliers)))


class _Newton(NamedTuple):
    point: Tree
    scales: Tree
    best: Tree
    first_residual: Array
    best_residual: Array
    floor: Array  # What rounding leaves of the residual.
    failures: Array
    steps: Array
    products: Array


class Refined(NamedTuple):
    x: Tree
    multipliers: Array
    cost_evals: Array
    hess_evals: Array


def refine(
    problem: CompositeProblem, x: Tree, multipliers: Array, units: Units, budget: Array, skip: Any
) -> Refined:
    """Solve the KKT conditions by the semismooth Newton method. If it fails, nothing changes.

    Each step takes up to `budget` products. Hintermüller, Ito and Kunisch, The primal-dual active
    set strategy as a semismooth Newton method (2002).
    """
    saddle, eps = SaddleProblem.of(problem, units), tree.eps(x)
    start = x, multipliers / units.multipliers
    budget = jnp.minimum(budget, TangentSpace(saddle.manifold, start).budget(THOROUGH_SWEEPS))

    def iterate(old: _Newton) -> _Newton:
        space, is_first = TangentSpace(saddle.manifold, old.point), old.steps == 0
        here, hessian = saddle._linearize(old.point)
        balance = lambda point: balance_operator(space._replace(x=point), hessian)
        scales, probes = compute_if(is_first, balance, old.point, (old.scales, jnp.int32(0)))
        scaled = lambda v: tree.rescale(scales, v)

        downhill = tree.neg(scaled(space.project(here.grad)))
        is_near = tree.norm(tree.sub(old.point[0], x)) <= size_of(x)
        residual = jnp.where(is_near & jnp.isfinite(here.value), space.norm(downhill), jnp.nan)
        one_ulp = space.project(tree.sub(nudged(old.point, 1), old.point))
        floor = space.norm(tree.rescale(tree.reciprocal(scales), one_ulp))

        failures = jnp.where(residual < old.best_residual / 2, 0, old.failures + 1)
        finished = jnp.isnan(residual) | (~is_first & (residual <= floor))
        failures = jnp.where(finished, _PATIENCE, failures)
        allowed = jnp.where(failures < _PATIENCE, budget, 0)
        apply = lambda v: scaled(hessian(scaled(v)))
        step, products = minres(space, apply, downhill, eps ** (1 / 3), allowed)

        found, kept = (old.point, residual, floor), (old.best, old.best_residual, old.floor)
        best, best_residual, floor = tree.where(residual < old.best_residual, found, kept)
        return _Newton(
            point=space.retract(space.project(scaled(step))),
            scales=scales,
            best=best,
            first_residual=jnp.where(is_first, residual, old.first_residual),
            best_residual=best_residual,
            floor=floor,
            failures=failures,
            steps=old.steps + 1,
            products=old.products + probes + products,
        )

    zero, none = jnp.zeros_like(units.curvature), jnp.int32(0)
    sizes = TangentSpace(saddle.manifold, start).sizes(start)
    failures = jnp.where(skip, _PATIENCE, none)
    first = _Newton(start, sizes, start, zero, zero + jnp.inf, zero, failures, none, none)
    unfinished = lambda n: (n.failures < _PATIENCE) & (n.steps < _MOST_NEWTON_STEPS)
    last = while_compacted(unfinished, iterate, first, MIDDLE)

    enough = jnp.maximum(_CONVINCING * last.first_residual, MARGIN * ULPS * last.floor)
    new_x, shifts = last.best
    found = new_x, problem.next_multipliers(new_x, shifts * units.multipliers, units.weights)
    x, multipliers = tree.where(last.best_residual <= enough, found, (x, multipliers))
    return Refined(x, multipliers, last.steps, last.products)
