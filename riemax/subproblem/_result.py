"""What `btrs`, `trs` and `certify` return."""

import jax.numpy as jnp
from jax import Array

from riemax._core.pytree import Pytree
from riemax._core.status import Status, summarize

_ADVICE = {
    Status.MAX_STEPS: "raise the method's max_steps, loosen tol, or try another method.",
    Status.STALLED: "the gap is wide. Try the default method, Dense(), float64 or a larger tol.",
    Status.NON_FINITE: "a product with A, or the value, is NaN or infinite.",
    Status.INVALID_INPUT: (
        "A, b, x0 and norm must be finite, A symmetric, norm definite, and the radius positive. "
        "A sparse factor must fit in memory."
    ),
    Status.UNCERTIFIED: (
        "x is not shown to be the global minimiser; gap, if finite, bounds how far it is."
    ),
}


class Solution(Pytree):
    """A point of a trust-region subproblem, with its certificate.

    Attributes:
        x: The minimiser.
        value: `x'Ax / 2 + b'x`.
        multiplier: The mu in `A x + b = mu x`. For `trs` it is at most 0, and 0 inside the ball.
        residual: The norm of `A x + b - mu x`.
        gap: An upper bound on `value - optimum`; infinite if there is no certificate.
        hard_case: Whether mu is the lowest eigenvalue of A, to the tolerance. The minimiser may
            then not be unique.
        on_boundary: Whether x lies on the sphere.
        matvecs: Products of A with a vector, and solves with a sparse factor.
        status: A `Status`, as an integer array.

    Examples:
        >>> import riemax as rx
        >>> sol = rx.btrs([[-1, 0], [0, 2]], [1, 0])
        >>> print(f"{sol.x[0]:.2f} {sol.multiplier:.2f} {sol.gap < 1e-4}")
        -1.00 -2.00 True
    """

    x: Array
    value: Array
    multiplier: Array
    residual: Array
    gap: Array
    hard_case: Array
    on_boundary: Array
    matvecs: Array
    status: Array

    @property
    def success(self) -> Array:
        """Whether x is globally optimal to the tolerance."""
        return self.status == Status.CONVERGED

    def __repr__(self) -> str:
        figures = {
            "value": self.value,
            "gap": self.gap,
            "multiplier": self.multiplier,
            "matvecs": self.matvecs,
        }
        return summarize("Solution", self.status, figures, _ADVICE)


def blank_solution(b: Array) -> Solution:
    """The start of a loop over attempts."""
    number, flag, count = (jnp.zeros((), dtype) for dtype in (b.dtype, bool, "int32"))
    gap = number + jnp.inf
    return Solution(jnp.zeros_like(b), number, number, number, gap, flag, flag, count, count)
