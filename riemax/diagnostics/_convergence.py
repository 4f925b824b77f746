"""Plots of the history of solves."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from riemax._core.checks import check_choice, check_type
from riemax.diagnostics._report import new_axes
from riemax.solvers import Result

_LABELS = {"grad_norm": "gradient norm", "value": "value"}


def plot_convergence(
    results: Result | Sequence[Result] | Mapping[str, Result],
    *,
    quantity: str = "grad_norm",
    ax: Any = None,
) -> Any:
    """Draw the history of solves against the step, and return the Matplotlib axes.

    Args:
        results: A result made with `history=True`, a list of them, or a dict whose keys go in the
            legend. A batch gives one curve for each instance, all in one colour.
        quantity: `"grad_norm"`, on a logarithmic axis, or `"value"`.
        ax: The axes to draw on. By default those of a new figure.

    Examples:
        >>> import jax.numpy as jnp, riemax as rx
        >>> result = rx.minimize(jnp.sum, rx.Sphere(4), atol=1e-4, history=True)
        >>> rx.plot_convergence({"trust regions": result}).get_yscale()
        'log'
    """
    check_choice("quantity", quantity, _LABELS)
    several: Any = results if isinstance(results, Sequence) else [results]
    named = (
        list(results.items())
        if isinstance(results, Mapping)
        else [(None, result) for result in several]
    )
    for _, result in named:
        check_type("each of results", result, Result, "the result of a solve")
        if result.history is None:
            raise ValueError("a result has no history: solve with history=True")

    ax = new_axes() if ax is None else ax
    for name, result in named:
        recorded = np.asarray(getattr(result.history, quantity))
        first, *others = recorded.reshape(-1, recorded.shape[-1])
        (line,) = ax.plot(first, label=name)
        for curve in others:
            ax.plot(curve, color=line.get_color())
    ax.set(
        xlabel="step",
        ylabel=_LABELS[quantity],
        yscale="log" if quantity == "grad_norm" else "linear",
    )
    if isinstance(results, Mapping):
        ax.legend()
    return ax
