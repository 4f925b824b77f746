import os
import sys
from pathlib import Path

# Idle BLAS threads spin, and take the cores from the other test process.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Each test process would take three quarters of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import jax
import pytest

from riemax._jax import unoptimized
from tests.native.support import running_on

# float32 tests pass float32 arrays: with x64 on, any leak of float64 shows in their results.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
# The suite's time is nearly all compilation. RIEMAX_OPTIMIZE=1 tests the fully optimised programs.
jax.config.update("jax_disable_most_optimizations", not os.environ.get("RIEMAX_OPTIMIZE"))
if jax.__version_info__ < (0, 11) and not os.environ.get("RIEMAX_OPTIMIZE"):
    # XLA's older code generator compiles small programs three times faster. Later releases drop it.
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1")
if os.environ.get("RIEMAX_OPTIMIZE"):  # For small problems too.
    unoptimized._FEW_ENTRIES = 0
# It spares later modules and later runs the programs that have not changed.
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parents[1] / "build" / "compiled"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        case = item.name.partition("[")[2]
        if any(word in case for mark in item.iter_markers("slow_for") for word in mark.args):
            item.add_marker(pytest.mark.slow)


def pytest_runtest_setup(item):
    if item.get_closest_marker("cpu") and jax.default_backend() != "cpu":
        pytest.skip("it is for a CPU")


def pytest_report_header():
    return f"JAX {jax.__version__} on {jax.devices()[0].device_kind}"


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    return jax.numpy.dtype(request.param)


@pytest.fixture(scope="module", params=["kernel", "plain"])
def dense_path(request):
    """Dense subproblems run on the C++ kernel, then on plain JAX."""
    with running_on(request.param):
        yield request.param


@pytest.fixture
def without_second_pass(monkeypatch):
    """For programs that are lowered meanwhile. The pass is one loop, of which ordinary input takes no trip."""
    monkeypatch.setattr("riemax._jax.seldom._in_chunks", lambda _, *leaves, **__: leaves[:9])


@pytest.fixture(params=["superlu", "cholmod"])
def sparse_library(request, monkeypatch):
    """Large sparse factors come from SciPy, then from the extra."""
    if request.param == "cholmod":
        pytest.importorskip("cvxopt")
    else:
        monkeypatch.setattr("riemax._linalg.direct.cholmod.library", lambda: None)
    return request.param


@pytest.fixture(scope="session")
def data():
    """The folder of public matrices, graphs and poses."""
    if not os.environ.get("RIEMAX_DATA"):
        pytest.skip("set RIEMAX_DATA to the folder of public test data (see CONTRIBUTING.md)")
    return Path(os.environ["RIEMAX_DATA"])


@pytest.fixture(scope="session")
def listener():
    """It stays registered, since the oldest JAX cannot remove one."""
    events = []
    listen = lambda event, duration, **_: events.append(event) if event.endswith("backend_compile_duration") else None
    jax.monitoring.register_event_duration_secs_listener(listen)
    return events


@pytest.fixture
def compilations(listener):
    listener.clear()
    return listener


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Thousands of live executables exhaust the process's memory maps."""
    yield
    jax.clear_caches()


@pytest.fixture(autouse=bool(os.environ.get("RIEMAX_OPTIMIZE")) and sys.platform == "linux")
def release_before_maps_run_out():
    """Optimised programs take so many that one module can do so."""
    yield
    limit = int(Path("/proc/sys/vm/max_map_count").read_text())
    if Path("/proc/self/maps").read_bytes().count(b"\n") > limit / 2:
        jax.clear_caches()
