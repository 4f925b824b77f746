"""A live progress bar for a compiled loop."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from riemax._core.progress import bar_type, progress_bar
from riemax.solvers._solver import State


class Reporter:
    """Belongs to one compiled loop. Each run opens a bar at its first step and closes it at its last."""

    def __init__(self, name: str) -> None:
        # Fail while tracing: an error in a callback would reach the user wrapped in one from the runtime.
        bar_type()
        self._name = name
        self._bar: Any = None

    def show(self, state: State, first_step: Array, max_steps: Any, active: Array, going_on: Array) -> State:
        """Report a step. A batch shares one bar, with the worst figures among its active instances."""
        figures = (state.steps - first_step, max_steps, state.value, state.grad_norm, active, going_on)
        # Only a pure callback sees a whole batch at once. The loop reads its result, so it stays in place.
        zero = jax.pure_callback(
            self._update, jax.ShapeDtypeStruct((), jnp.int32), *figures, vmap_method="broadcast_all"
        )
        return state._replace(steps=state.steps + zero)

    def _update(self, *figures: Any) -> np.ndarray:
        steps, max_steps, value, grad_norm, active, going_on = map(np.asarray, figures)
        if active.any():
            if self._bar is None:
                self._bar = progress_bar(int(max_steps.max()), self._name, "step")
            text = f"value={value[active].max():.8g}, grad_norm={grad_norm[active].max():.2e}"
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.update(int(steps[active].max()) - self._bar.n)
            if not going_on[active].any():
                self._bar.close()
                self._bar = None
        return np.zeros(steps.shape, np.int32)
