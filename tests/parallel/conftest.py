import jax
import pytest


@pytest.fixture
def devices():
    """Four accelerators if there are that many, else the four CPU devices that every machine gets."""
    return (jax.devices() if jax.device_count() >= 4 else jax.devices("cpu"))[:4]
