"""The entry points: check the input, build the problem, and hand it to the driver."""

from collections.abc import Callable
from typing import Any

import jax

from riemax._core.checks import check_count, check_range, check_type, is_traced
from riemax._core.status import Status
from riemax._core.tree import Tree
from riemax.manifolds._base import Manifold, as_point
from riemax.solvers._implicit import differentiable_run
from riemax.solvers._least_squares import LevenbergMarquardt
from riemax.solvers._newton import DampedNewton
from riemax.solvers._problem import Problem
from riemax.solvers._result import Result
from riemax.solvers._solver import Solver, State
from riemax.solvers._stopping import Stopping
from riemax.solvers._trust_regions import TrustRegions

_DEFAULTS = {"minimize": TrustRegions(), "find_zero": DampedNewton(), "least_squares": LevenbergMarquardt()}


def minimize(
    cost: Callable[..., Any],
    manifold: Manifold,
    x0: Tree,
    args: tuple[Any, ...] = (),
    *,
    solver: Solver | None = None,
    atol: float | None = None,
    rtol: float | None = None,
    max_steps: int | None = None,
    has_aux: bool = False,
    history: bool = False,
    progress: bool = False,
) -> Result:
    """Find a local minimum of `cost(x, *args)` on a manifold, in one compiled loop.

    By default, success means that neither Newton's step nor a direction of negative curvature lowers the cost by more
    than its rounding error. With a tolerance, it means that the norm of the Riemannian gradient is at most
    `atol + rtol * initial_norm`. The result's `x`, `value` and `aux` can be differentiated in `args` and in the arrays
    that the cost and the manifold hold.

    Args:
        cost: A JAX function that returns a real scalar. It may close over arrays, traced ones too.
        manifold: Where x lives.
        x0: A point of the manifold, or the `state` of an earlier result, to continue it.
        args: More arguments of the cost. New arrays or floats of the same shapes do not compile again.
        solver: `TrustRegions()` by default.
        atol: A gradient norm that is small enough.
        rtol: The same, as a share of the gradient norm at the start.
        max_steps: The most steps that this call takes. By default 1,000 for second-order solvers, else 10,000.
        has_aux: Whether the cost returns `(value, aux)`.
        history: Whether to record the value and gradient norm of every step.
        progress: Whether to show a progress bar. Needs tqdm.

    Raises:
        ValueError: If x0 is off the manifold, or the cost differs between two representatives of it. Under `jit` or
            `vmap` the status is `INVALID_INPUT` instead.
    """
    stopping = Stopping(atol, rtol, max_steps)
    return _solve("minimize", cost, manifold, x0, args, solver, stopping, has_aux, history, progress)


def find_zero(
    field: Callable[..., Any],
    manifold: Manifold,
    x0: Tree,
    args: tuple[Any, ...] = (),
    *,
    solver: Solver | None = None,
    atol: float | None = None,
    rtol: float | None = None,
    max_steps: int | None = None,
    has_aux: bool = False,
    history: bool = False,
    progress: bool = False,
) -> Result:
    """Find a point where the tangent vector `field(x, *args)` vanishes. The field need not be a gradient.

    The arguments are those of `minimize`. The solver is `DampedNewton()` by default, or `Newton()`. In the result,
    `grad_norm` is the norm of the field and `value` half its square. A stationary point of that norm where the field
    does not vanish has the status `NOT_A_ZERO`.

    Raises:
        ValueError: If x0 is off the manifold, or the field is not tangent there. Under `jit` or `vmap` the status is
            `INVALID_INPUT` instead.
    """
    stopping = Stopping(atol, rtol, max_steps)
    return _solve("find_zero", field, manifold, x0, args, solver, stopping, has_aux, history, progress)


def least_squares(
    residual: Callable[..., Any],
    manifold: Manifold,
    x0: Tree,
    args: tuple[Any, ...] = (),
    *,
    solver: Solver | None = None,
    atol: float | None = None,
    rtol: float | None = None,
    max_steps: int | None = None,
    has_aux: bool = False,
    history: bool = False,
    progress: bool = False,
) -> Result:
    """Find a local minimum of `|residual(x, *args)|^2 / 2`.

    The residual is an array or a pytree of arrays, real or complex. The other arguments are those of `minimize`.
    The solver is `LevenbergMarquardt()` by default, or `GaussNewton()`.
    """
    stopping = Stopping(atol, rtol, max_steps)
    return _solve("least_squares", residual, manifold, x0, args, solver, stopping, has_aux, history, progress)


def _solve(
    entry: str,
    fn: Callable[..., Any],
    manifold: Manifold,
    x0: Tree,
    args: tuple[Any, ...],
    solver: Solver | None,
    stopping: Stopping,
    has_aux: bool,
    history: bool,
    progress: bool,
) -> Result:
    solver = _DEFAULTS[entry] if solver is None else solver
    check_type("solver", solver, Solver, f"a solver such as rx.{type(_DEFAULTS[entry]).__name__}()")
    if solver._entry != entry:
        raise TypeError(f"{type(solver).__name__} is a solver for rx.{solver._entry}, not for rx.{entry}")
    check_range("atol", stopping.atol, closed=True)
    check_range("rtol", stopping.rtol, closed=True)
    max_steps = solver._max_steps if stopping.max_steps is None else stopping.max_steps
    if history or not is_traced(max_steps):
        check_count("max_steps", max_steps, least=0)

    x = as_point(manifold, x0.x if isinstance(x0, State) else x0, "x0")
    problem = solver._problem(fn, manifold, x, args, has_aux)
    begin = x0 if isinstance(x0, State) else x
    stopping = stopping._replace(max_steps=max_steps)
    result = differentiable_run(
        solver._bind(x), problem, begin, stopping, max_steps if history else None, bool(progress)
    )
    # The loop has checked the start, and taken no step from a bad one: a check of its own would be a second program.
    if not is_traced(result.status) and int(result.status) == Status.INVALID_INPUT:
        raise ValueError(_complaint(problem, type(manifold).__name__, x))
    return result


def _complaint(problem: Problem, name: str, x: Tree) -> str:
    shown = jax.tree.map(lambda a: f"{a.dtype}{list(a.shape)}", x)
    if not problem.manifold.contains(x):
        return f"x0 ({shown}) is not a point of this {name} to rounding; manifold.nearest(x0) gives one"
    if problem.depends_on_representative(*problem.start(x)):
        return (
            f"the function depends on the representative: it changes between two arrays that stand for the same point "
            f"of this {name}. On a quotient such as Grassmann it must be the same at x and at x @ q for every "
            "orthogonal q, or else use Stiefel. On FixedRank it must depend on U @ S @ V.T alone, and S is not diagonal"
        )
    return f"field(x0) is not tangent to this {name}; manifold.project(x, v) gives the tangent part of v"
