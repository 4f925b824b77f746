"""The entry points: check the input, build the problem, and hand it to the driver."""

from collections.abc import Callable
from typing import Any

import jax

from riemax._core.checks import check_count, check_range, check_type, is_traced
from riemax._core.tree import Tree
from riemax.manifolds._base import Manifold, as_point
from riemax.solvers._driver import Stopping, run
from riemax.solvers._result import Result
from riemax.solvers._solver import Solver, State
from riemax.solvers._trust_regions import TrustRegions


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

    The solve ends when the norm of the Riemannian gradient is at most `atol + rtol * initial_norm`.

    Args:
        cost: A JAX function that returns a real scalar. It may close over arrays, traced ones too.
        manifold: Where x lives.
        x0: A point of the manifold, or the `state` of an earlier result, to continue it.
        args: More arguments of the cost. New arrays or floats of the same shapes do not compile again.
        solver: `TrustRegions()` by default.
        atol: By default the gradient's rounding error, measured at x0.
        rtol: By default 1e-10 in float64 and 1e-5 in float32, or 0 if `atol` is given.
        max_steps: The most steps that this call takes. By default 1,000 for second-order solvers, else 10,000.
        has_aux: Whether the cost returns `(value, aux)`.
        history: Whether to record the value and gradient norm of every step.
        progress: Whether to show a progress bar. Needs tqdm.

    Raises:
        ValueError: If x0 is off the manifold. Under `jit` or `vmap` the status is `INVALID_INPUT` instead.
    """
    solver = TrustRegions() if solver is None else solver
    stopping = Stopping(atol, rtol, max_steps)
    return _solve("minimize", cost, manifold, x0, args, solver, stopping, has_aux, history, progress)


def _solve(
    entry: str,
    fn: Callable[..., Any],
    manifold: Manifold,
    x0: Tree,
    args: tuple[Any, ...],
    solver: Solver,
    stopping: Stopping,
    has_aux: bool,
    history: bool,
    progress: bool,
) -> Result:
    check_type("solver", solver, Solver, "a solver such as rx.TrustRegions()")
    if solver._entry != entry:
        raise TypeError(f"{type(solver).__name__} is a solver for rx.{solver._entry}, not for rx.{entry}")
    check_range("atol", stopping.atol, closed=True)
    check_range("rtol", stopping.rtol, closed=True)
    max_steps = solver._max_steps if stopping.max_steps is None else stopping.max_steps
    if history or not is_traced(max_steps):
        check_count("max_steps", max_steps, least=0)

    x = as_point(manifold, x0.x if isinstance(x0, State) else x0, "x0")
    _check_on_manifold(manifold, x)
    problem = solver._problem(fn, manifold, x, args, has_aux)
    begin = x0 if isinstance(x0, State) else x
    return run(solver, problem, begin, stopping._replace(max_steps=max_steps), max_steps if history else None)


def _check_on_manifold(manifold: Manifold, x: Tree) -> None:
    inside = manifold.contains(x)
    if not is_traced(inside) and not inside:
        name = type(manifold).__name__
        shown = jax.tree.map(lambda a: f"{a.dtype}{list(a.shape)}", x)
        raise ValueError(f"x0 ({shown}) is not a point of this {name} to rounding; manifold.nearest(x0) gives one")
