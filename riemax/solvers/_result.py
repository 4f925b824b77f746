"""What a solve returns."""

from typing import Any, NamedTuple

from jax import Array

from riemax._core.pytree import Pytree, omissible
from riemax._core.status import Status, summarize
from riemax._core.tree import Tree
from riemax.solvers._state import State

_ADVICE = {
    Status.MAX_STEPS: (
        "raise max_steps, or pass result.state as x0 to continue. If the problem is "
        "ill-conditioned, rescale the variables or add a preconditioner; for minimize, use "
        "rx.TrustRegions(). For least_squares, return the residuals, not their sum of squares."
    ),
    Status.UNBOUNDED: (
        "the cost falls without bound. Check its sign, or add a constraint or a penalty."
    ),
    Status.STALLED: (
        "no step makes progress. Use float64, rescale the variables, loosen atol or rtol, or run "
        "rx.check_gradient. If the cost is level around x, start elsewhere. If a cost for minimize "
        "has a kink, as abs, max and norm do, pass that term as penalty= for rx.ProximalGradient, "
        "or use solver=rx.ProximalBundle()."
    ),
    Status.NON_FINITE: (
        "the function, a constraint or a derivative is NaN or infinite at x or next to it."
    ),
    Status.INVALID_INPUT: (
        "x0 is off the manifold (see its `nearest`), the cost depends on which representative of a "
        "point it is given, a field is not tangent, a tolerance or a weight is < 0, or a solver of "
        "your own has left the manifold."
    ),
    Status.NOT_A_ZERO: "the field's norm is stationary at x, but not zero. Try another start.",
    Status.INFEASIBLE: (
        "no point near x meets the constraints, or has a lower sum of squared violations. Check "
        "their signs, which are equalities = 0 and inequalities <= 0, or try another start."
    ),
    Status.STOPPED: "the solve was told to stop. Pass result.state as x0 to continue.",
    Status.TIME_LIMIT: "max_seconds ran out. Pass result.state as x0 to continue.",
}


class History(NamedTuple):
    """The value and gradient norm at the start and after each step."""

    value: Array
    grad_norm: Array


class Result(Pytree):
    """The outcome of `minimize`, `find_zero` or `least_squares`.

    Attributes:
        x: The solution; after a failure, the best finite point seen, or with constraints the last.
        value: The cost at x. For `find_zero` and `least_squares`, half the squared norm of the
            field or residual.
        grad_norm: The norm of the Riemannian gradient at x; for `find_zero`, that of the field.
        steps: Steps taken, rejected ones included.
        cost_evals: Evaluations of the cost, each with its gradient.
        hess_evals: Products with the Hessian or the Jacobian.
        status: A `Status`, as an integer array.
        aux: The cost's second output at x, with `has_aux=True`.
        history: With `history=True`, `value` and `grad_norm` at the start and after each step:
            `max_steps + 1` entries, NaN past the end (infinity under `jax_debug_nans`).
        state: The solver's last state. Pass it as `x0` to continue.
        recorded: What `record` returned, stacked like the history. Past the end, integers are 0.
        violation: With constraints, the most by which one of them fails at x, in its own units.
        multipliers: With constraints, the pair `(equalities, inequalities)`, each shaped like what
            that function returns. The gradient of the cost plus their products with the
            constraints is zero at a solution, and `grad_norm` is its norm.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> result = rx.minimize(jnp.sum, rx.Sphere(4), atol=1e-4, max_steps=1)
        >>> print(result.success, result.status == rx.Status.MAX_STEPS)
        False True
    """

    x: Tree
    value: Array
    grad_norm: Array
    steps: Array
    cost_evals: Array
    hess_evals: Array
    status: Array
    aux: Any
    history: History | None
    state: State
    recorded: Any = omissible()
    violation: Any = omissible()
    multipliers: Any = omissible()

    def __post_init__(self) -> None:
        for name in ("recorded", "violation", "multipliers"):
            self._omit_if_default(name)

    @property
    def success(self) -> Array:
        """Whether x is a solution, or meets the tolerance that was given."""
        return self.status == Status.CONVERGED

    def __repr__(self) -> str:
        figures = {"value": self.value, "grad_norm": self.grad_norm, "steps": self.steps}
        if self.violation is not None:
            figures["violation"] = self.violation
        return summarize("Result", self.status, figures, _ADVICE)
