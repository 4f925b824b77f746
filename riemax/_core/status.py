"""How a solve ended."""

import enum
from typing import Any

import jax
import numpy as np


class Status(enum.IntEnum):
    """How a solve ended. Results hold it as an integer array, so compare with `==`.

    Attributes:
        CONVERGED: The point is a solution, or meets the tolerance that was given. Only then is
            `success` true.
        MAX_STEPS: The budget of steps ran out.
        STALLED: No step makes progress, and the tolerance is not met.
        NON_FINITE: The function or its derivative is NaN or infinite.
        INVALID_INPUT: A traced input has a value that would raise `ValueError` outside `jit`.
        NOT_A_ZERO: `find_zero` reached a stationary point of the field's norm where the field does
            not vanish.
        UNCERTIFIED: A subproblem's stationary point, whose global optimality was not asked for.
        RUNNING: A solver's state between two steps.
        UNBOUNDED: The cost falls without bound.
        STOPPED: The function given as `stop` ended the solve.
        TIME_LIMIT: The time given as `max_seconds` ran out.
        INFEASIBLE: The violation of the constraints has a local minimum that is not 0.

    Examples:
        >>> import riemax as rx
        >>> sol = rx.btrs([[1, 0], [0, 2]], [1, 1])
        >>> print(sol.status == rx.Status.CONVERGED, rx.Status(int(sol.status)).name)
        True CONVERGED
    """

    # Saved states hold these numbers: never change one.
    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NON_FINITE = 3
    INVALID_INPUT = 4
    NOT_A_ZERO = 5
    UNCERTIFIED = 6
    RUNNING = 7
    UNBOUNDED = 8
    STOPPED = 9
    TIME_LIMIT = 10
    INFEASIBLE = 11


def first_status(*cases: tuple[Any, Any], otherwise: Any) -> jax.Array:
    """The status of the first case whose condition holds."""
    status = jax.numpy.asarray(otherwise, "int32")
    for condition, value in reversed(cases):
        # Not `where`: JAX 0.10.0 cannot choose between two constants in a batch on an explicit mesh
        # axis.
        status += jax.numpy.asarray(condition, "int32") * (
            jax.numpy.asarray(value, "int32") - status
        )
    return status


def summarize(name: str, status: Any, figures: dict[str, Any], advice: dict[Status, str]) -> str:
    """A result's figures, or a count of statuses for a batch, and what to try after a failure."""
    if not isinstance(status, jax.Array | np.ndarray | np.generic) or isinstance(
        status, jax.core.Tracer
    ):
        return f"{name}(status={status})"
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    statuses = [Status(int(code)) for code in codes]
    if status.ndim:
        head = f"batch of {status.size}: " + ", ".join(
            f"{n} {s.name}" for n, s in zip(counts, statuses)
        )
    else:
        shown = {k: v for k, v in figures.items() if not isinstance(v, jax.core.Tracer)}
        head = ", ".join(
            [statuses[0].name, *(f"{k}={np.asarray(v).item():.8g}" for k, v in shown.items())]
        )
    return "\n".join(
        [f"{name}({head})", *(f"  {s.name}: {advice[s]}" for s in statuses if s in advice)]
    )
