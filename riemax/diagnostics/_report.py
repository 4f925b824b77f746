"""What a check found."""

import dataclasses
import math
from typing import Any

import numpy as np

# A missing Taylor term lowers the slope by 1; rounding and the next term move it by far less than
# this.
_SLOPE_SLACK = 0.3


def new_axes() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plotting needs Matplotlib: pip install matplotlib") from error
    return pyplot.subplots()[1]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Report:
    """The outcome of a check. It is true if the check passed, and prints as a short summary.

    Attributes:
        subject: What was checked.
        slope: The power of the step at which the Taylor model's error grows out of rounding.
            Infinite if the error never leaves rounding level, and NaN if it is not finite.
        expected: The least slope of a correct model.
        steps: The lengths of the steps.
        errors: The model's error at each step.
        fitted: Which steps the slope was fitted to.
        defects: By name, how far each identity is from holding, relative to its terms.
        tolerance: The largest defect that passes.
    """

    subject: str
    slope: float
    expected: int
    steps: np.ndarray
    errors: np.ndarray
    fitted: np.ndarray
    defects: dict[str, float]
    tolerance: float

    @property
    def failures(self) -> list[str]:
        """The names of the defects that are too large, and `"slope"` if that is too low."""
        low = [] if self.slope >= self.expected - _SLOPE_SLACK else ["slope"]
        return low + [name for name, defect in self.defects.items() if not defect <= self.tolerance]

    @property
    def passed(self) -> bool:
        """The verdict."""
        return not self.failures

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        failures = self.failures
        slope = (
            "the error stays at rounding level" if self.slope == math.inf else f"{self.slope:.2f}"
        )
        rows = {"slope": f"{slope} (at least {self.expected} expected)"}
        rows |= {name: f"defect {defect:.1e}" for name, defect in self.defects.items()}
        lines = [
            f"  {'FAIL' if name in failures else 'ok':4}  {name}: {text}"
            for name, text in rows.items()
        ]
        return "\n".join([f"{self.subject} check {'FAILED' if failures else 'passed'}", *lines])

    def plot(self, ax: Any = None) -> Any:
        """Draw the error against the step, and the expected slope. Returns the Matplotlib axes."""
        ax = new_axes() if ax is None else ax
        shown = self.errors > 0
        ax.loglog(self.steps[shown], self.errors[shown], ".-", label="error of the model")
        if self.fitted.any():
            steps, errors = self.steps[self.fitted], self.errors[self.fitted]
            span = steps[0] * np.array([0.1, 100])
            ax.loglog(steps, errors, "o", label=f"fitted slope {self.slope:.2f}")
            ax.loglog(
                span,
                errors[0] * (span / steps[0]) ** self.expected,
                "k--",
                label=f"slope {self.expected}",
            )
        ax.set(xlabel="step", ylabel="error", title=repr(self).partition("\n")[0])
        ax.legend()
        return ax
