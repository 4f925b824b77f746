"""The proximal bundle method."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from riemax._core import tree
from riemax._core.checks import check_count, is_traced
from riemax._core.pytree import static
from riemax._core.status import Status, first_status
from riemax._core.tree import Tree
from riemax._jax.control import compute_if
from riemax.solvers._implicit import derivatives_if, with_derivatives
from riemax.solvers._nonsmooth.bundle import Bundle, Cut
from riemax.solvers._problem import Problem
from riemax.solvers._result import Result
from riemax.solvers._rounding import MARGIN, ULPS, Noise, least_noise, nudged
from riemax.solvers._solver import Move, Solver
from riemax.solvers._state import Iterate, State, current, moved_to
from riemax.solvers._tangent import PROBES, TangentSpace
from riemax.solvers._termination.evidence import depends_on_x
from riemax.solvers._termination.second_order import second_order_test

_SERIOUS = 0.1  # The share of the predicted decrease that moves x.
_FACTOR = 10  # The most by which t changes in one step.
_REACH = 0.1  # As a share of the size of x: of the first step, and of probes for curvature.
_MOST_CUTS = 64
_PATIENCE = 4  # Steps for each cut, to confirm a minimum that the model cannot prove.


class _Memory(NamedTuple):
    bundle: Bundle
    t: Array
    norm: Array  # Of the slope of the combined cut.
    error: Array  # Of that cut.
    negligible: Array  # A decrease that rounding hid at the last test.
    steepest: Array  # The mean norm of the slopes that it combines.
    farthest: Array  # The longest step so far, up to 1: the size that rounding gives a zero.
    countdown: Array  # The steps left to confirm a minimum, or -1.
    level: Array  # The cost when that began.
    is_smooth: Array  # Whether the last test found a minimum without a kink.

    @property
    def predicted(self) -> Array:
        """The decrease of the model over the next step."""
        return self.t * self.norm * self.norm + self.error

    @property
    def dual(self) -> Array:
        """That of the model plus `|v|^2 / 2t`. Every new cut should lower it."""
        return (self.predicted + self.error) / 2


class _KinkedProblem(Problem):
    def evaluate(self, x: Tree) -> Iterate:
        """Right on a kink, as that of a norm, JAX may give NaN. A gradient next to it serves."""
        here = super().evaluate(x)
        on_kink = jnp.isfinite(here.value) & ~jnp.isfinite(here.grad_norm)

        def beside(x: Tree) -> tuple[Tree, Array]:
            floor = jnp.full_like(here.grad_norm, tree.eps(x))  # So that zeros move too.
            there = Problem.evaluate(self, nudged(x, MARGIN * ULPS, floor=floor))
            return there.grad, there.grad_norm

        grad, grad_norm = compute_if(on_kink, beside, x, (here.grad, here.grad_norm))
        return here._replace(grad=grad, grad_norm=grad_norm)


class ProximalBundle(Solver):
    """For a cost with kinks, such as a maximum or a sum of distances.

    It keeps gradients g_k from points around x, with the error e_k of each linearisation at x:

        v   = the minimiser of m(v) + |v|^2 / 2t,    m(v) = max(<g_k, v> - e_k)
        x  <- retract(x, v), if the cost falls by a tenth of -m(v); the gradient there is kept

    The step is `-t g` for a convex combination g of the gradients, which has an error e. Success
    means that e is within the cost's rounding error, and that g promises no more. `grad_norm` is
    `|g| + e / max(|x|, 1)`. See Hoseini Monjezi, Nobakhtian and Pouryayevali, *A proximal bundle
    algorithm for nonsmooth optimization on Riemannian manifolds* (2023).

    Derivatives of a solution that lies on a kink are NaN.

    Args:
        bundle_size: The most gradients that it keeps. By default a few more than the dimension, up
            to 64. It converges slowly if more pieces of the cost than that meet at the solution.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> cost = lambda x: jnp.max(abs(x))
        >>> result = rx.minimize(cost, rx.Sphere(4), solver=rx.ProximalBundle())
        >>> print(f"{result.success} {result.value:.4f}")
        True 0.5000
    """

    bundle_size: int | None = static(default=None)

    _is_smooth: ClassVar[bool] = False
    _max_idle_steps: ClassVar[int] = 2 * _PATIENCE * _MOST_CUTS

    def __post_init__(self) -> None:
        if self.bundle_size is not None:
            check_count("bundle_size", self.bundle_size, least=2)

    def init_memory(self, problem: Problem, here: Iterate) -> _Memory:
        size = self.bundle_size or min(problem.manifold.dim + 4, _MOST_CUTS)
        slope, reach = here.grad_norm, _REACH * TangentSpace(problem.manifold, here.x).extent()
        return _Memory(
            bundle=Bundle.of(here.grad, size, slope.dtype),
            t=reach / jnp.where(slope > 0, slope, 1),
            norm=slope,
            error=jnp.zeros_like(slope),
            negligible=tree.eps(slope) ** 0.75 * reach * slope,
            steepest=slope,
            farthest=jnp.zeros_like(slope),
            countdown=jnp.int32(-1),
            level=here.value,
            is_smooth=jnp.array(False),
        )

    def move(self, problem: Problem, state: State, tol: Array) -> Move:
        space, old = TangentSpace(problem.manifold, state.x), state.memory
        v = space.project(tree.scale(-old.t, old.bundle.slope()))
        trial = problem.evaluate(space.retract(v))
        finite = jnp.isfinite(trial.value) & jnp.isfinite(trial.grad_norm)
        change = (trial.value - state.value).astype(old.t.dtype)
        ratio = jnp.where(finite, -change / old.predicted, -jnp.inf)
        serious = ratio >= _SERIOUS

        # The new cut, as seen from where x will be.
        zero, slope = (
            jnp.zeros_like(change),
            problem.manifold.transport(trial.x, state.x, trial.grad),
        )
        from_here = Cut(slope, space.inner(slope, v) - change, space.norm(v))
        cut = tree.where(serious, Cut(trial.grad, zero, zero), from_here)
        bundle = tree.where(serious, old.bundle.moved(space, v, trial.x, change), old.bundle)
        to = tree.where(serious, trial, current(state))
        space = TangentSpace(problem.manifold, to.x)
        bundle = tree.where(finite, bundle.with_cut(space, cut), bundle)

        # The parabola through both values has its minimum at this multiple of the step. Kiwiel,
        # Proximity control in bundle methods for convex nondifferentiable minimization (1990).
        interpolated = jnp.clip(1 / (2 * jnp.maximum(1 - ratio, 0)), 1 / _FACTOR, _FACTOR)
        overshot = ~finite | (abs(cut.error) > _FACTOR * old.predicted)
        factor = jnp.where(serious, jnp.maximum(interpolated, 1), 1)
        t = old.t * jnp.where(overshot, interpolated, factor)
        farthest = jnp.clip(jnp.where(serious, from_here.distance, 0), old.farthest, 1)
        to, new = _planned(space, to, old._replace(bundle=bundle, t=t, farthest=farthest))

        # A cut that taught the model nothing would be found again. A shorter step finds another.
        futile = ~serious & ~(new.dual < (1 - tree.eps(t) ** 0.25) * old.dual)
        confirming = (old.countdown > 0) & (to.value >= old.level - old.negligible)
        countdown = jnp.where(confirming, old.countdown - 1, -1)
        new = new._replace(t=jnp.where(futile, t / 2, t), countdown=countdown)
        return Move(to, new, decrease=new.predicted)

    def _test(self, problem: Problem, state: State, tol: Array, noise: Noise) -> Move:
        """See whether the combined cut promises a decrease, whatever t is."""
        space, old = TangentSpace(problem.manifold, state.x), state.memory
        # The second term ends the approach to a minimum of 0 at x = 0.
        rounding = noise.bound.astype(old.t.dtype)
        negligible = MARGIN * (rounding + tree.eps(old.t) * old.farthest * old.steepest)
        reach, closer = _REACH * space.extent(), tree.eps(old.t) ** 0.25
        near, far, smooth = _changes(problem, state, closer * reach, reach)

        # In a direction where the cost is smooth, cuts may never show that it cannot fall. So a
        # small slope is enough, once many longer steps have gained nothing.
        curved = tree.scale(tree.divide(tree.largest(smooth), tree.largest(far)), far)
        small_slope = _cancels(space, state, curved, negligible / reach)
        looks_stationary = small_slope & (old.error <= negligible)
        proven = looks_stationary & (old.norm * space.extent() <= negligible)
        stationary = proven | (old.countdown == 0)
        cuts = min(len(old.bundle.weights), _MOST_CUTS)
        begins = looks_stationary & (old.countdown < 0)
        new = old._replace(
            t=jnp.where(~stationary & (old.predicted <= negligible), _FACTOR * old.t, old.t),
            negligible=negligible,
            countdown=jnp.where(begins, _PATIENCE * cuts, old.countdown),
            level=jnp.where(begins, state.value, old.level),
        )

        # The model knows no curvature, and would take a smooth saddle for a minimum.
        noise = Noise(*[negligible.astype(state.value.dtype)] * 2)
        at_x = moved_to(state, problem.evaluate(state.x))
        tested = second_order_test(problem, at_x, noise, looks_stationary, self._preconditioner_at)
        fell = tested.status == Status.RUNNING
        no_jump = tree.largest(near) <= MARGIN * closer * tree.largest(far)
        is_smooth = (tested.status == Status.CONVERGED) & no_jump

        memory = tree.where(fell, self.init_memory(problem, tested.to), old)
        restarted = tested.to, memory._replace(farthest=old.farthest)
        depends, probes = depends_on_x(problem, state, noise, ~fell & (stationary | is_smooth))
        to, new = tree.where(fell | is_smooth, restarted, _planned(space, current(state), new))
        status = first_status(
            (fell, Status.RUNNING),
            ((stationary | is_smooth) & depends, Status.CONVERGED),
            (stationary | is_smooth, Status.STALLED),
            otherwise=state.status,
        )
        evals = tested.cost_evals + 2 * PROBES + probes
        return Move(to, new._replace(is_smooth=is_smooth), evals, tested.hess_evals, status)

    def _awaits_test(self, state: State, tol: Array) -> Array:
        memory = state.memory
        negligible = jnp.maximum(memory.negligible, least_noise(state.value))
        return (memory.predicted <= negligible) | (memory.countdown == 0)

    def _still_fits(self, problem: Problem, old: State, fresh: State) -> Array:
        """Whether the cost still rises along each cut in use, as far as its error allows."""
        space, bundle = TangentSpace(problem.manifold, old.x), old.memory.bundle
        length = _REACH * space.extent() * tree.eps(old.x) ** 0.25

        def shortfall(slope: Tree) -> Array:
            norm = space.safe_norm(slope)
            y = space.retract(tree.scale(tree.divide(length, norm), slope))
            return (1 - _SERIOUS) * length * norm - (problem.cost(y) - old.value)

        allowed = MARGIN * bundle.errors(space) + least_noise(old.value)
        return jnp.all((bundle.weights == 0) | (lax.map(shortfall, bundle.cuts.slope) <= allowed))

    def _view(self, problem: Problem) -> Problem:
        return _KinkedProblem(problem._function, problem.manifold)

    def _complete(self, problem: Problem, result: Result) -> Result:
        if not is_traced(problem):
            return result
        smooth = Problem(problem._function, problem.manifold)
        is_smooth = result.state.memory.is_smooth
        return derivatives_if(is_smooth, None, with_derivatives(result, smooth), smooth)


def _planned(space: TangentSpace, here: Iterate, memory: _Memory) -> tuple[Iterate, _Memory]:
    """Minimise the model. The combined cut stands for the gradient."""
    bundle = memory.bundle.solved(space, memory.t)
    slope, error = bundle.slope(), tree.dot(bundle.weights, bundle.errors(space))
    norm, norms = space.safe_norm(slope), jax.vmap(space.safe_norm)(bundle.cuts.slope)
    steepest = tree.dot(bundle.weights, norms)
    here = here._replace(grad=slope, grad_norm=norm + error / space.extent())
    return here, memory._replace(bundle=bundle, norm=norm, error=error, steepest=steepest)


def _cancels(space: TangentSpace, state: State, changes: Tree, negligible: Array) -> Array:
    """Whether each part of the combined slope is rounding, or a small share of its change.

    The square of the share, times the largest change, is about Newton's decrement per length.
    """
    bundle = state.memory.bundle
    in_use = lambda slope, weight: space.sizes(tree.scale(weight > 0, slope))
    cuts = jax.vmap(in_use)(bundle.cuts.slope, bundle.weights)
    rounding = MARGIN * tree.eps(state.x) * tree.largest(cuts)
    share = lambda slope, change: jnp.where(slope <= rounding, 0, slope / change)
    shares = jax.tree.map(share, space.sizes(state.grad), changes)
    return tree.dot(shares, shares) * tree.largest(changes) <= negligible


def _changes(problem: Problem, state: State, near: Array, far: Array) -> tuple[Tree, Tree, Tree]:
    """The most by which each part of the gradient changes around x.

    That is up to the near distance, up to the far one, and between them. The last leaves out the
    jump across a kink at x, which would not stop a slope along that kink.
    """
    space = TangentSpace(problem.manifold, state.x)

    def include(seed: Array, largest: Tree) -> Tree:
        probe = space.probe(seed // 2)  # In opposite pairs, so that every kink near x is crossed.
        unit = tree.scale(tree.divide(jnp.where(seed % 2 == 0, 1, -1), space.norm(probe)), probe)

        def change(distance: Array) -> Tree:
            there = problem.evaluate(space.retract(tree.scale(distance, unit)))
            return tree.sub(problem.manifold.transport(there.x, state.x, there.grad), state.grad)

        first, second = tree.unstack(lax.map(change, jnp.stack([near, far])))
        sizes = tuple(map(space.sizes, (first, second, tree.sub(second, first))))
        return jax.tree.map(
            lambda a, b: jnp.where(b < jnp.inf, jnp.maximum(a, b), a), largest, sizes
        )

    zero = tree.zeros_like(space.sizes(state.x))
    return lax.fori_loop(jnp.int32(0), jnp.int32(PROBES), include, (zero, zero, zero))
