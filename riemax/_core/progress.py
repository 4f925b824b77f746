"""The progress bar."""

from typing import Any


def bar_type() -> Any:
    """The tqdm bar that suits the terminal or notebook it is shown in."""
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: pip install tqdm") from error
    return tqdm


def progress_bar(total: int, description: str, unit: str) -> Any:
    return bar_type()(total=total, desc=description, unit=unit)
