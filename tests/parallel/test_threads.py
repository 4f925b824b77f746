"""`batched` on the cores of one CPU device."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import riemax as rx
from riemax._native.library import kernels
from riemax.parallel import _threads

pytestmark = pytest.mark.cpu


@pytest.fixture
def splits(monkeypatch):
    """Of the calls that ran in threads."""
    found, run = [], _threads._run
    monkeypatch.setattr(_threads, "count_cpu_threads", lambda: 3)
    monkeypatch.setattr(_threads, "_run", lambda *given: found.append(given[1]) or run(*given))
    return found


def on_one(fn, **settings):
    return rx.batched(fn, devices=jax.devices()[-1:], **settings)


@pytest.mark.quick
@pytest.mark.parametrize(("size", "chunk_size"), [(64, 1024), (101, 100), (1000, 64), (5003, 97)])
def test_each_result_is_in_its_place(splits, size, chunk_size):
    fn = lambda data, shared: {"sum": data["a"].sum() + shared, "key": jax.random.key(data["index"]), "one": 1}
    data = {"a": np.arange(2 * size, dtype="float32").reshape(size, 2), "index": np.arange(size)}
    mapped = on_one(fn, chunk_size=chunk_size, in_axes=(0, None))
    for shared in (0.5, 2.0):
        got = mapped(data, shared)
        assert_array_equal(got["sum"], data["a"].sum(1) + shared, strict=True)
        assert_array_equal(jax.random.key_data(got["key"])[:, 1], np.arange(size))
        assert got["one"].shape == (size,) and got["sum"].devices() == set(jax.devices()[-1:])
    assert len(splits) == 2 and 1 < splits[0].threads <= chunk_size // splits[0].chunk_size


@pytest.mark.slow_for("float64")
def test_solves_are_those_of_a_dense_method(splits, dtype):
    a = np.random.default_rng(0).normal(size=(300, 6, 6)).astype(dtype)
    a += a.swapaxes(1, 2)
    a[7] = np.nan
    start = np.eye(6, 2, dtype=dtype)
    result = on_one(lambda a: rx.minimize(lambda x: jnp.sum(x * (a @ x)), rx.Grassmann(6, 2), start))(a)
    sound = np.arange(300) != 7
    assert_array_equal(result.success, sound)
    assert_allclose(result.value[sound], np.linalg.eigvalsh(a[sound])[:, :2].sum(1), atol=200 * np.finfo(dtype).eps)
    assert bool(splits) == bool(kernels().instruction_set)


@pytest.mark.quick
def test_the_callers_settings_hold(splits):
    mapped, x = on_one(lambda x: x + jnp.ones(())), np.ones(100)
    assert mapped(x).dtype == "float64"
    switch = jax.enable_x64 if hasattr(jax, "enable_x64") else jax.experimental.enable_x64
    with switch(False):
        assert mapped(x).dtype == "float32"
    assert len(splits) == 2


@pytest.mark.quick
def test_transformations_take_one_program(splits):
    x = np.arange(100.0)
    total = lambda factor: on_one(lambda x: factor * x)(x).sum()
    assert jax.grad(total)(2.0) == jax.jit(total)(1.0) == jax.vmap(total)(np.ones(2))[1] == x.sum()
    assert jax.jit(lambda: on_one(jnp.negative)(x))().sum() == -x.sum()
    assert_array_equal(jax.grad(lambda x: on_one(jnp.square)(x).sum())(x), 2 * x)
    assert not splits


@pytest.mark.quick
def test_callbacks_and_lapack_take_one_thread(splits):
    x = np.arange(1.0, 101)
    on_host = lambda x: jax.pure_callback(np.sqrt, x, x, vmap_method="expand_dims")
    for root in (on_host, lambda x: jnp.linalg.cholesky(x * jnp.eye(3))[0, 0]):
        assert_allclose(on_one(root)(x), np.sqrt(x))
    assert not splits


def test_debugging_modes_work_as_in_one_program(splits):
    x = jax.device_put(-np.ones(101), jax.devices()[-1])
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        on_one(jnp.log)(x)
    jax.config.update("jax_transfer_guard", "disallow")  # Unlike the context, this reaches other threads.
    try:
        found = on_one(jnp.negative)(x)
    finally:
        jax.config.update("jax_transfer_guard", None)
    assert_array_equal(found, 1)
    assert len(splits) == 1


def test_progress_counts_each_instance_once(splits, capsys):
    on_one(jnp.negative, chunk_size=96, progress=True)(np.ones(1001))
    assert splits and "1001/1001" in capsys.readouterr().err
