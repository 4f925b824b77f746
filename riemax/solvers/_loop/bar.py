"""The progress bar of a solve."""

from typing import Any

from riemax._core.progress import bar_type, progress_bar


class Bar:
    """It opens when first shown, and can do so again after closing: a program runs many times."""

    def __init__(self, name: str) -> None:
        bar_type()  # Without tqdm, fail now and not from inside a compiled loop.
        self._name = name
        self._bar: Any = None

    def show(self, steps: Any, max_steps: Any, value: Any, grad_norm: Any) -> None:
        if self._bar is None:
            self._bar = progress_bar(int(max_steps), self._name, "step")
        text = f"value={float(value):.8g}, grad_norm={float(grad_norm):.2e}"
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(int(steps) - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
