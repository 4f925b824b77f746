"""Checks of a cost's gradient and Hessian."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from riemax._core import tree
from riemax._core.arguments import with_arguments
from riemax._core.tree import Tree
from riemax._jax.compilation import jit, with_promotion
from riemax.diagnostics._report import Report
from riemax.diagnostics._taylor import Walk, length, log_component, mismatch, relative
from riemax.manifolds._base import Manifold, as_point
from riemax.solvers._problem import Problem
from riemax.solvers._user_function import cost_problem

# An error of a tenth in the gradient shows at a tenth of the longest step, if it is 30 times the
# rounding there.
_LEAST_CHANGE_ULPS = 3000

_value = jit(Problem.cost)
_evaluate = jit(Problem.evaluate)


@jit
def _hessian_product(problem: Problem, x: Tree, v: Tree) -> Tree:
    return problem.hessian(x)(v)


@jit
def _depends_on_representative(problem: Problem, x: Tree) -> Array:
    return problem._depends_on_representative(*problem._start(x))


def _given(walk: Walk, name: str, function: Callable[..., Tree], *arguments: Any) -> Tree:
    if not callable(function):
        raise TypeError(f"{name} must be a function, got {type(function).__name__}")
    result = with_arguments(name, lambda args: function(walk.x, *args), arguments)
    return as_point(walk.manifold, result, f"the result of {name}")


def _typical_slope(walk: Walk, terms: np.ndarray) -> float:
    """A scale for derivatives that survives at a critical point: the cost's change nearby."""
    rates = walk.rates(terms)[walk.steps <= walk.reach / 16]
    return float(np.max(rates[np.isfinite(rates)], initial=0) + abs(terms[0, 0, 0]) / walk.reach)


def _if_drowned(walk: Walk, terms: np.ndarray) -> dict[str, float]:
    """A defect, if the cost's rounding is so large beside its change that any model would pass."""
    changes = walk.rates(terms) * walk.steps
    change = np.max(changes[np.isfinite(changes)], initial=0)
    is_constant = change == 0 and not terms[..., 2:].any()
    if is_constant or not change < _LEAST_CHANGE_ULPS * walk.eps * abs(terms[0, 0, 0]):
        return {}
    return {"cost changes by enough to tell (drop a constant, or use float64)": 1.0}


@with_promotion
def check_gradient(
    cost: Callable[..., Array],
    manifold: Manifold,
    x: Tree = None,
    args: tuple[Any, ...] = (),
    *,
    gradient: Callable[..., Tree] | None = None,
    direction: Tree = None,
    key: Array | None = None,
) -> Report:
    """Test that the gradient is tangent, and that the error of the cost's linear model has slope 2.

    On a quotient manifold or `FixedRank`, test also that the cost depends on the point and not on
    its representative.

    Args:
        cost: `cost(x, *args)`, a real scalar.
        manifold: Where x lives.
        x: The point; by default a random one.
        args: More arguments of the cost.
        gradient: A Riemannian gradient `gradient(x, *args)` to test. By default, the one that
            solvers use.
        direction: The direction of the steps; by default a random one, turned toward where a fault
            is likely.
        key: The source of what is random; by default a fixed key.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> wrong = rx.with_gradient(lambda x: jnp.sum(x**4), gradient=lambda x: x**3)
        >>> rx.check_gradient(wrong, rx.Sphere(5)).failures
        ['slope']
    """
    walk = Walk(manifold, x, direction, key)
    problem = cost_problem(cost, manifold, walk.x, args, False)
    automatic = jax.device_get(_evaluate(problem, walk.x).grad)
    g = automatic if gradient is None else jax.device_get(_given(walk, "gradient", gradient, *args))
    if direction is None:
        walk.lean(g)
        walk.lean(tree.sub(g, automatic))
    value, slope = _value(problem, walk.x), walk.inner(g, walk.v)
    terms = walk.sample(lambda t, y: (_value(problem, y), value, t * slope))
    floor = _typical_slope(walk, terms) * length(walk.v)
    defects = {"gradient is tangent": mismatch(manifold.project(walk.x, g), g, floor)}
    if manifold._another_representative(walk.x) is not None:
        defects["cost does not depend on the representative"] = float(
            _depends_on_representative(problem, walk.x)
        )
    return walk.report("Gradient", 2, terms, defects | _if_drowned(walk, terms))


@with_promotion
def check_hessian(
    cost: Callable[..., Array],
    manifold: Manifold,
    x: Tree = None,
    args: tuple[Any, ...] = (),
    *,
    hessian: Callable[..., Tree] | None = None,
    direction: Tree = None,
    key: Array | None = None,
) -> Report:
    """Test that the Hessian is tangent, linear and symmetric, and fits the cost.

    The quadratic model's error should have the slope 3.

    The model allows for the retraction's acceleration, so the test holds for any retraction and at
    any point.

    Args:
        cost: `cost(x, *args)`, a real scalar.
        manifold: Where x lives.
        x: The point; by default a random one.
        args: More arguments of the cost.
        hessian: A Riemannian Hessian product `hessian(x, v, *args)` to test. By default, the one
            that solvers use.
        direction: The direction of the steps; by default a random one.
        key: The source of what is random; by default a fixed key.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> bool(rx.check_hessian(lambda x: jnp.sum(x**4), rx.Sphere(5)))
        True
    """
    walk = Walk(manifold, x, direction, key)
    x, u, v = walk.x, walk.tangent(), walk.v
    problem = cost_problem(cost, manifold, x, args, False)
    hu, hv, combined = (
        jax.device_get(
            _hessian_product(problem, x, w)
            if hessian is None
            else _given(walk, "hessian", hessian, w, *args)
        )
        for w in (u, v, tree.axpy(-2, v, u))
    )
    value, g, curvature = _value(problem, x), _evaluate(problem, x).grad, walk.inner(hv, v)
    terms = walk.sample(
        lambda t, y: (
            _value(problem, y),
            value,
            log_component(manifold, x, y, g),
            t * t * curvature / 2,
        )
    )
    floor = _typical_slope(walk, terms) / walk.reach
    size = floor + float(manifold.norm(x, hu)) + float(manifold.norm(x, hv))
    defects = {
        "Hessian is tangent": mismatch(manifold.project(x, hv), hv, floor * length(v)),
        "Hessian is linear": mismatch(combined, tree.axpy(-2, hv, hu), floor * length(v)),
        "Hessian is symmetric": relative(walk.inner(hu, v) - walk.inner(u, hv), size),
    }
    return walk.report("Hessian", 3, terms, defects | _if_drowned(walk, terms))
