"""Adaptive regularisation with cubics."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from riemax._core import tree
from riemax._core.checks import check_count, check_range
from riemax._core.pytree import static
from riemax.solvers._cost_change import step_change
from riemax.solvers._model import first_radius, inner_target
from riemax.solvers._problem import Problem
from riemax.solvers._smooth.cubic_model import minimize_cubic
from riemax.solvers._solver import Move, Solver, stalled_if
from riemax.solvers._state import Iterate, State, current
from riemax.solvers._tangent import TangentSpace

_ACCEPT, _GOOD = 0.1, 0.9  # Bounds on rho.
_INCREASE, _DECREASE = 4.0, 0.2  # The weight's factors below and above them.


class _Memory(NamedTuple):
    weight: Array


class CubicRegularization(Solver):
    """Newton steps with a cubic penalty, whose weight follows how well the model predicts the cost:

        v   = the minimiser of m(v) + weight |v|^3 / 3, for m(v) = <g, v> + <v, H v> / 2
        rho = (f(retract(x, v)) - f(x)) / m(v)
        x  <- retract(x, v), if rho > 1/10

    See Agarwal, Boumal, Bullins and Cartis, *Adaptive regularization with cubics on manifolds*
    (2021). The model is minimised by conjugate gradients, so no basis is stored.

    Args:
        initial_weight: By default the one whose first step, without curvature, is as long as that
            of `TrustRegions`.
        max_inner_steps: The most Hessian products in one step; by default about twice the
            dimension.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> solver = rx.CubicRegularization()
        >>> result = rx.minimize(jnp.sum, rx.Sphere(4), solver=solver, atol=1e-3)
        >>> print(f"{result.success} {result.value:.4f}")
        True -2.0000
    """

    initial_weight: float | None = None
    max_inner_steps: int | None = static(default=None, kw_only=True)

    _is_second_order: ClassVar[bool] = True
    _max_steps: ClassVar[int] = 1000
    _max_idle_steps: ClassVar[int] = 40
    _monotone: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_range("initial_weight", self.initial_weight)
        if self.max_inner_steps is not None:
            check_count("max_inner_steps", self.max_inner_steps)

    def init_memory(self, problem: Problem, here: Iterate) -> _Memory:
        if self.initial_weight is None:
            return _Memory(here.grad_norm / first_radius(problem.manifold) ** 2)
        return _Memory(jnp.asarray(self.initial_weight, here.grad_norm.dtype))

    def move(self, problem: Problem, state: State, tol: Array) -> Move:
        space, weight = TangentSpace(problem.manifold, state.x), state.memory.weight
        target, budget = inner_target(state, tol), self.max_inner_steps or space.budget()
        model = minimize_cubic(space, state.grad, problem.hessian(state.x), weight, target, budget)
        new = problem.evaluate(space.retract(model.step))

        _, change = step_change(problem, state, model.step, new)
        rho = change / model.change
        accept = (rho > _ACCEPT) & (change < 0)

        floor = tree.eps(weight) * state.grad_norm / space.extent() ** 2
        lighter = jnp.maximum(jnp.where(rho > _GOOD, _DECREASE, 1) * weight, floor)
        # A weight below this would hardly shorten the rejected step.
        effective = tree.divide(-model.change, space.norm(model.step) ** 3)
        heavier = _INCREASE * jnp.fmax(weight, effective)
        weight = jnp.where(accept, lighter, heavier)

        to = tree.where(accept, new, current(state))
        return Move(to, _Memory(weight), 1, model.products, stalled_if(~jnp.isfinite(weight)))
