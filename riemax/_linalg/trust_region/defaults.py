"""The defaults of `trs`, which applications that build on it must know."""

from typing import Any

import jax.numpy as jnp

LARGEST_FOR_DENSE = 400  # Where Lanczos overtakes Dense on stored matrices of middling difficulty.


def default_tolerance(dtype: Any) -> float:
    return 1e-12 if jnp.finfo(dtype).dtype == jnp.float64 else 1e-5
