"""The entry points: check the input, build the problem, and hand it to the loop."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from riemax._core.arrays import make_readable
from riemax._core.checks import check_count, check_function, check_range, check_type, is_traced
from riemax._core.status import Status
from riemax._core.tree import Tree
from riemax._jax.compilation import on_mesh_of
from riemax._jax.loans import gives_back_loans
from riemax._jax.programs import as_of_now
from riemax.manifolds._base import Manifold, as_point
from riemax.manifolds._calls.users import refuse_enclosed_derivatives
from riemax.manifolds._rounded import undo_rounding
from riemax.solvers._constrained.augmented_lagrangian import AugmentedLagrangian
from riemax.solvers._constrained.proximal_gradient import ProximalGradient
from riemax.solvers._default_start import draw, within_the_data
from riemax.solvers._least_squares.methods import LevenbergMarquardt
from riemax.solvers._least_squares.problem import residual_problem
from riemax.solvers._loop.run import Hooks, solve
from riemax.solvers._loop.stopping import Stopping
from riemax.solvers._problem import Problem
from riemax.solvers._result import Result
from riemax.solvers._smooth.trust_regions import TrustRegions
from riemax.solvers._solver import Solver
from riemax.solvers._state import State
from riemax.solvers._user_function import PROBLEM_OF, Additions, widened
from riemax.solvers._zeros.newton import DampedNewton
from riemax.solvers._zeros.problem import field_problem

_NOTHING = Additions()

PROBLEM_OF.update(find_zero=field_problem, least_squares=residual_problem)


def minimize(
    cost: Callable[..., Any],
    manifold: Manifold,
    x0: Tree = None,
    args: tuple[Any, ...] = (),
    *,
    equalities: Callable[..., Tree] | None = None,
    inequalities: Callable[..., Tree] | None = None,
    penalty: Any = None,
    solver: Solver | None = None,
    atol: float | None = None,
    rtol: float | None = None,
    max_steps: int | None = None,
    has_aux: bool = False,
    history: bool = False,
    progress: bool = False,
    stop: Callable[[State], Any] | None = None,
    callback: Callable[[State], Any] | None = None,
    record: Callable[[State], Tree] | None = None,
    max_seconds: float | None = None,
    key: Array | None = None,
) -> Result:
    """Find a local minimum of `cost(x, *args)` on a manifold, in one compiled loop.

    By default, success means that neither Newton's step nor a direction of negative curvature
    lowers the cost by more than its rounding error, and that x is not on a plateau. With a
    tolerance, it means that the norm of the Riemannian gradient is at most
    `atol + rtol * initial_norm`. A solution's `x`, `value` and `aux` can be differentiated in
    `args` and in the arrays that the cost and the manifold hold.

    With constraints or a penalty, the Lagrangian takes the place of the cost in all of this, and
    success also means that the KKT conditions hold to rounding.

    Args:
        cost: A JAX function that returns a real scalar. It may close over arrays, traced ones too.
        manifold: Where x lives.
        x0: A point of the manifold, to about four digits, or the `state` of an earlier result, to
            continue it. By default a random point.
        args: More arguments of the cost. New arrays or floats of the same shapes do not compile
            again.
        equalities: `h(x, *args)`, an array or a pytree of arrays that must be 0.
        inequalities: `g(x, *args)`, likewise, that must be at most 0. The start need meet neither.
        penalty: A term from `rx.penalties` that is added to the cost. For a point with parts it may
            be a tree like it, of penalties and `None`.
        solver: `TrustRegions()` by default, `AugmentedLagrangian()` with constraints, and
            `ProximalGradient()` with only a penalty. With either, a solver of smooth costs stands
            for `AugmentedLagrangian(solver)`.
        atol: A gradient norm that is small enough.
        rtol: The same, as a share of the gradient norm at the start.
        max_steps: The most steps that this call takes. By default 1,000 for second-order solvers,
            200 for `AugmentedLagrangian`, else 10,000.
        has_aux: Whether the cost returns `(value, aux)`.
        history: Whether to keep the value and gradient norm of every step.
        progress: Whether to show a progress bar. Needs tqdm.
        stop: A JAX function of the `State`, asked at the start and after each step. A true value
            ends the solve as `STOPPED`.
        callback: A Python function that gets the `State` after each step. In a batch it is called
            for each instance that stepped.
        record: A JAX function of the `State`. What it returns at the start and after each step is
            stacked in `result.recorded`, in `max_steps + 1` rows.
        max_seconds: The time after which no further step begins, and the solve ends as
            `TIME_LIMIT`. Compiling does not count.
        key: Draws the start, if there is no x0. By default a fixed key.

    Raises:
        ValueError: If x0 is off the manifold, or the cost differs between two representatives of
            it. Under `jit` or `vmap` the status is `INVALID_INPUT` instead.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> a = jnp.diag(jnp.array([3.0, 1.0, 2.0]))
        >>> result = rx.minimize(lambda x, a: x @ a @ x, rx.Sphere(3), args=(a,))
        >>> print(f"{result.success} {result.value:.4f}")
        True 1.0000
    """
    additions = Additions(equalities, inequalities, penalty)
    solver = _choose_minimizer(solver, additions)
    hooks = Hooks(bool(history), bool(progress), stop, callback, record, max_seconds)
    stopping = Stopping(atol, rtol, max_steps)
    return _solve(cost, manifold, x0, args, has_aux, solver, stopping, hooks, key, additions)


def find_zero(
    field: Callable[..., Any],
    manifold: Manifold,
    x0: Tree = None,
    args: tuple[Any, ...] = (),
    *,
    solver: Solver | None = None,
    atol: float | None = None,
    rtol: float | None = None,
    max_steps: int | None = None,
    has_aux: bool = False,
    history: bool = False,
    progress: bool = False,
    stop: Callable[[State], Any] | None = None,
    callback: Callable[[State], Any] | None = None,
    record: Callable[[State], Tree] | None = None,
    max_seconds: float | None = None,
    key: Array | None = None,
) -> Result:
    """Find a point where the tangent vector `field(x, *args)` vanishes. It need not be a gradient.

    The arguments are those of `minimize`, without constraints or a penalty. The solver is
    `DampedNewton()` by default, or `Newton()`. In the result, `grad_norm` is the norm of the field
    and `value` half its square. A stationary point of that norm where the field does not vanish has
    the status `NOT_A_ZERO`.

    Raises:
        ValueError: If x0 is off the manifold, or the field is not tangent there. Under `jit` or
            `vmap` the status is `INVALID_INPUT` instead.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> sphere, a = rx.Sphere(2), jnp.array([[2.0, 1.0], [0.0, 1.0]])
        >>> result = rx.find_zero(lambda x: sphere.project(x, a @ x), sphere, [-0.6, 0.8])
        >>> print(result.success, result.x.round(3))  # An eigenvector of a.
        True [-0.707  0.707]
    """
    solver = _choose(solver, default=DampedNewton())
    hooks = Hooks(bool(history), bool(progress), stop, callback, record, max_seconds)
    stopping = Stopping(atol, rtol, max_steps)
    return _solve(field, manifold, x0, args, has_aux, solver, stopping, hooks, key)


def least_squares(
    residual: Callable[..., Any],
    manifold: Manifold,
    x0: Tree = None,
    args: tuple[Any, ...] = (),
    *,
    solver: Solver | None = None,
    atol: float | None = None,
    rtol: float | None = None,
    max_steps: int | None = None,
    has_aux: bool = False,
    history: bool = False,
    progress: bool = False,
    stop: Callable[[State], Any] | None = None,
    callback: Callable[[State], Any] | None = None,
    record: Callable[[State], Tree] | None = None,
    max_seconds: float | None = None,
    key: Array | None = None,
) -> Result:
    """Find a local minimum of `|residual(x, *args)|^2 / 2`.

    The residual is an array or a pytree of arrays, real or complex. The other arguments are those
    of `minimize`, without constraints or a penalty. The solver is `LevenbergMarquardt()` by
    default, or `GaussNewton()`.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> t = jnp.linspace(0, 2, 20)
        >>> residual = lambda p: p[0] * jnp.exp(-p[1] * t) - 3 * jnp.exp(-t / 2)
        >>> height, rate = rx.least_squares(residual, rx.Euclidean(2), [1, 1]).x
        >>> print(f"{height:.3f} {rate:.3f}")
        3.000 0.500
    """
    solver = _choose(solver, default=LevenbergMarquardt())
    hooks = Hooks(bool(history), bool(progress), stop, callback, record, max_seconds)
    stopping = Stopping(atol, rtol, max_steps)
    return _solve(residual, manifold, x0, args, has_aux, solver, stopping, hooks, key)


def _choose_minimizer(solver: Solver | None, additions: Additions) -> Solver:
    if additions.has_constraints:
        solver = _choose(solver, default=AugmentedLagrangian())
    elif additions.penalty is not None:
        solver = _choose(solver, default=ProximalGradient())
    else:
        return _choose(solver, default=TrustRegions())
    return AugmentedLagrangian(solver) if solver._is_smooth else solver


def _choose(solver: Solver | None, default: Solver) -> Solver:
    if solver is None:
        return default
    check_type("solver", solver, Solver, f"a solver such as rx.{type(default).__name__}()")
    if solver.solves != default.solves:
        name = type(solver).__name__
        raise TypeError(f"{name} is a solver for rx.{solver.solves}, not for rx.{default.solves}")
    for path, leaf in jax.tree.leaves_with_path(solver):
        if callable(leaf):
            field = jax.tree_util.keystr(path)
            raise TypeError(f"solver{field} is a function: declare that field with rx.static()")
    return solver


@gives_back_loans
def _solve(
    fn: Callable[..., Any],
    manifold: Manifold,
    x0: Tree,
    args: tuple[Any, ...],
    has_aux: bool,
    solver: Solver,
    stopping: Stopping,
    hooks: Hooks,
    key: Array | None,
    additions: Additions = _NOTHING,
) -> Result:
    is_drawn = x0 is None
    if not is_drawn and key is not None:
        raise TypeError("key draws a start in place of x0: pass one of them")
    x0 = draw(manifold, key) if is_drawn else x0
    if stopping.max_steps is None:
        stopping = stopping._replace(max_steps=solver._max_steps)
    stopping = make_readable("the tolerance", stopping)
    _check_settings(stopping, hooks)
    resumes, manifold = isinstance(x0, State), as_of_now(manifold)
    x = as_point(manifold, x0.x if resumes else x0, "x0")
    refuse_enclosed_derivatives(manifold)
    x = on_mesh_of(x, manifold, solver, stopping)
    problem = solver._problem_with(additions, fn, manifold, x, args, has_aux)
    x = within_the_data(problem, x) if is_drawn else x
    if not resumes and (wide := widened(x, problem)) is not x:
        return _solve(fn, manifold, wide, args, has_aux, solver, stopping, hooks, None, additions)
    solver = solver._for_call(problem, on_mesh_of(x, problem))

    result = solve(solver, problem, x0 if resumes else x, stopping, hooks)
    # The loop has checked the start already. A check beforehand would be one more program.
    if not is_traced(result.status) and int(result.status) == Status.INVALID_INPUT:
        if result.steps > (x0.steps if resumes else 0):
            name = type(solver).__name__
            raise ValueError(f"{name}.move has left the manifold; step by manifold.retract")
        raise ValueError(_fault_of_start(problem, type(manifold).__name__, x))
    return result


def _check_settings(stopping: Stopping, hooks: Hooks) -> None:
    check_range("atol", stopping.atol, closed=True)
    check_range("rtol", stopping.rtol, closed=True)
    check_range("max_seconds", hooks.max_seconds, closed=True)
    sets_a_shape = hooks.history or hooks.record is not None
    if sets_a_shape or not is_traced(stopping.max_steps):
        check_count("max_steps", stopping.max_steps, least=0)
    for name in ("stop", "callback", "record"):
        if getattr(hooks, name) is not None:
            check_function(name, getattr(hooks, name), "of the state")


def _fault_of_start(problem: Problem, name: str, x: Tree) -> str:
    x = undo_rounding(problem.manifold, x)
    if not problem.manifold.contains(x):
        shown = jax.tree.map(lambda a: f"{a.dtype}{list(a.shape)}", x)
        return (
            f"x0 ({shown}) is not a point of this {name}, even to four digits; "
            "manifold.nearest(x0) gives one"
        )
    if problem._depends_on_representative(*problem._start(x)):
        return (
            "the function depends on the representative: it changes between two arrays that stand "
            f"for the same point of this {name}. On a quotient such as Grassmann it must be the "
            "same at x and at x @ q for every orthogonal q, or else use Stiefel. On FixedRank it "
            "must depend on U @ S @ V.T alone, and S is not diagonal. On Tucker and "
            "TensorTrain it must depend on the tensor alone. On FixedRankPSD, Elliptope and "
            "Spectrahedron it must depend on x @ x.T alone. On Projective it must ignore the sign "
            "of x, or else use Sphere. The same holds for constraints and a penalty"
        )
    return (
        f"field(x0) is not tangent to this {name}; "
        "manifold.project(x, v) gives the tangent part of v"
    )
