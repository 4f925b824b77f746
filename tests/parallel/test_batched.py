import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import riemax as rx
from tests.subproblem import oracle

COLLECTIVE = re.compile(r"all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter")


def symmetric(count, n, dtype="float64"):
    a = np.random.default_rng(0).normal(size=(count, n, n))
    return (a + a.swapaxes(1, 2)).astype(dtype)


@pytest.mark.quick
@pytest.mark.parametrize(("size", "chunk_size", "count"), [(0, 3, 4), (1, 3, 4), (7, 3, 1), (8, 100, 4), (29, 3, 4)])
def test_any_batch_size(devices, size, chunk_size, count):
    def fn(data, shared):
        return {"sum": data["a"].sum() + shared, "index": data["index"], "constant": 1, "nothing": None}

    data = {"a": np.arange(2 * size, dtype="float32").reshape(size, 2), "index": jnp.asarray(np.arange(size))}
    got = rx.batched(fn, chunk_size=chunk_size, devices=devices[:count], in_axes=(0, None))(data, 0.5)
    np.testing.assert_array_equal(got["sum"], data["a"].sum(1) + 0.5, strict=True)
    np.testing.assert_array_equal(got["index"], np.arange(size))
    np.testing.assert_array_equal(got["constant"], np.ones(size))


def test_solves_are_right_and_devices_never_communicate(devices):
    a, x0 = symmetric(24, 5), np.full(5, 5**-0.5)
    a[7] = np.nan
    solve = lambda a: rx.minimize(lambda x: x @ a @ x, rx.Sphere(5), x0)
    program = jax.jit(rx.batched(solve, chunk_size=4, devices=devices)).lower(a).compile()
    sol, sound = program(a), np.arange(24) != 7
    np.testing.assert_array_equal(sol.success, sound)
    np.testing.assert_allclose(np.asarray(sol.value)[sound], np.linalg.eigvalsh(a[sound])[:, 0], atol=1e-12)
    assert [shard.data.shape for shard in sol.x.addressable_shards] == [(6, 5)] * 4
    assert not COLLECTIVE.search(program.as_text())


@pytest.mark.slow
def test_a_million_subproblems_in_one_call():
    a, b, _ = oracle.planted(np.random.default_rng(0), 1000, 8)
    a, b = a.astype("float32"), b.astype("float32")
    optimum, scale = oracle.optimum(a, b)
    # Each copy has its own scale, so that a result in the wrong place shows.
    factors = np.linspace(1, 2, 1000, dtype="float32")[:, None]
    a, b = (factors[..., None, None] * a).reshape(-1, 8, 8), (factors[..., None] * b).reshape(-1, 8)
    optimized = {"xla_backend_optimization_level": 2}
    sols = jax.device_get(jax.jit(rx.batched(rx.btrs), compiler_options=optimized)(a, b))
    assert sols.x.shape == (1_000_000, 8) and sols.success.all()
    assert np.max(abs(sols.value.reshape(1000, 1000) / factors - optimum) / scale) < 1e-5


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="only CPU devices share threads")
def test_one_cpu_thread_stays_free(monkeypatch):
    used = lambda **settings: len(rx.batched(jnp.negative, **settings)(np.ones(12)).sharding.device_set)
    monkeypatch.setenv("PJRT_NPROC", "5")
    assert used() == 4
    monkeypatch.setenv("PJRT_NPROC", "2")
    assert used() == 3
    with pytest.warns(UserWarning, match="use one device fewer"):
        assert used(devices=jax.devices()) == 4


def test_memory_is_bounded_by_the_chunk(devices):
    def scratch_bytes(chunk_size):
        fn = lambda x: jnp.sort(jnp.sin(x * jnp.arange(1000.0)))[500]
        program = jax.jit(rx.batched(fn, chunk_size=chunk_size, devices=devices[:1])).lower(np.ones(4096)).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert scratch_bytes(16) < 4 * 16 * 8000 < 4096 * 8000 <= scratch_bytes(4096)


def test_traces_once_and_maps_over_keys(devices):
    traces = []
    draw = rx.batched(lambda key: traces.append(0) or jax.random.key_data(key), chunk_size=2, devices=devices)
    for seed in range(2):
        keys = jax.random.split(jax.random.key(seed), 11)
        np.testing.assert_array_equal(draw(keys), jax.random.key_data(keys))
    assert len(traces) == 1


def test_gradient_counts_padded_and_overlapping_instances_once(devices):
    x = np.arange(19.0)
    total = lambda x, c: rx.batched(lambda x: c * x**2, chunk_size=3, devices=devices)(x).sum()
    dx, dc = jax.jit(jax.grad(total, (0, 1)))(x, 3.0)
    np.testing.assert_array_equal(dx, 6 * x)
    assert dc == x @ x


@pytest.mark.parametrize("wrap", [lambda fn: fn, jax.jit], ids=["plain", "jit"])
def test_progress_counts_each_instance_once(devices, capsys, wrap):
    pytest.importorskip("tqdm")
    double = wrap(rx.batched(lambda x: 2 * x, chunk_size=3, devices=devices, progress=True))
    for _ in range(2):
        np.testing.assert_array_equal(double(np.arange(17)), 2 * np.arange(17))
        jax.effects_barrier()
        assert "17/17" in capsys.readouterr().err.split("\r")[-1]


def test_bad_input(devices):
    with pytest.raises(ValueError, match=r"one leading size.*'args\[1\]': \(4,\)"):
        rx.batched(jnp.add)(np.ones(3), np.ones(4))
    with pytest.raises(ValueError, match="one leading size"):
        rx.batched(jnp.sin)(1.0)
    with pytest.raises(ValueError, match="one entry for each of the 2 arguments"):
        rx.batched(jnp.add, in_axes=(0,))(np.ones(3), 1.0)
    for settings in ({"chunk_size": 0}, {"in_axes": 1}, {"in_axes": (0, 1)}, {"devices": []}):
        with pytest.raises(ValueError, match=next(iter(settings))):
            rx.batched(jnp.sin, **settings)
    with pytest.raises(TypeError, match="devices must be a list of devices"):
        rx.batched(jnp.sin, devices=4)
    with pytest.raises(TypeError, match="fn must be a function"):
        rx.batched(np.ones(3))


@pytest.mark.gpu
@pytest.mark.parametrize("count", [1, 4])
def test_a_batch_beyond_the_devices_memory_visits_in_slabs(devices, count, monkeypatch):
    from riemax.parallel import _batched

    a, b, visits = symmetric(1001, 5), np.ones(5), []
    place = _batched._place
    monkeypatch.setattr(_batched, "free_bytes", lambda devices: a.nbytes // 2)
    monkeypatch.setattr(_batched, "_place", lambda mesh, axis, a: visits.append(a.nbytes) or place(mesh, axis, a))
    sols = rx.batched(rx.btrs, chunk_size=16, devices=devices[:count], in_axes=(0, None))(a, b)
    oracle.assert_solved(sols, a, np.ones((1001, 5)), 1.0, ball=False)
    assert max(visits) <= a.nbytes / 8 and {device.platform for device in sols.x.devices()} == {"cpu"}
