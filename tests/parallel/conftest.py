import warnings

import jax
import pytest


@pytest.fixture
def devices():
    """Four accelerators if there are that many, else the four CPU devices that every machine gets."""
    with warnings.catch_warnings():
        # No test that takes all four factorises a batch large enough to need a free thread.
        warnings.filterwarnings("ignore", "there is a CPU device for each")
        yield (jax.devices() if jax.device_count() >= 4 else jax.devices("cpu"))[:4]
