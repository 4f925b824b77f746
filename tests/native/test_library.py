"""Whatever is wrong with the compiled library, riemax runs on plain JAX and says why."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import riemax as rx
from riemax._native import build, library

pytestmark = pytest.mark.cpu

# The solve comes first: a refusal must not keep JAX's backend from starting.
SCRIPT = """
import riemax as rx
from riemax._native.library import kernels
assert abs(rx.btrs([[-1, 0], [0, 2]], [0, 3], 2).value + 3.5) < 1e-5
print(*kernels())
"""
# A handler that answers XLA's first question with a version of the interface from the far future.
FROM_THE_FUTURE = """
#include "xla/ffi/api/c_api.h"
extern "C" XLA_FFI_Error* riemax_solve_subproblems(XLA_FFI_CallFrame* frame) {
  ((XLA_FFI_Metadata_Extension*)frame->extension_start)->metadata->api_version.major_version = 999;
  return nullptr;
}
"""


@pytest.fixture
def native(tmp_path):
    """The folder `_native` in a copy of the package that has not been built."""
    shutil.copytree(Path(rx.__file__).parent, tmp_path / "riemax", ignore=shutil.ignore_patterns("kernels.*"))
    return tmp_path / "riemax" / "_native"


@pytest.fixture
def load(native, monkeypatch):
    monkeypatch.setattr(build, "HERE", native)
    return library._load.__wrapped__


def record(native, **changes):
    (native / build.RECORD).write_text(json.dumps({"sources": build.source_digest(), "error": ""} | changes))


def test_without_a_build(load):
    assert load().instruction_set is None and "no build has run" in load().reason


@pytest.mark.parametrize(
    ("setting", "reason"),
    [
        ({"CXX": "no-such-compiler"}, "could not be run"),
        ({"CXX": "false"}, "failed"),
        ({"CXX": "true"}, "No such file"),
        ({"CXX": "'g++"}, "quotation"),
        ({"PATH": ""}, "no C++ compiler"),
    ],
)
def test_without_a_working_compiler(native, load, monkeypatch, setting, reason):
    monkeypatch.delenv("CXX", raising=False)
    for name, value in setting.items():
        monkeypatch.setenv(name, value)
    assert reason in build.build(native)
    assert load().instruction_set is None and reason in load().reason


def test_a_library_older_than_its_source_is_not_loaded(native, load):
    record(native)
    (native / "cpp" / "subproblem" / "secular.h").write_text("// Changed.")
    assert load().instruction_set is None and "older than its source" in load().reason


def test_a_broken_library(native, load):
    record(native)
    (native / build.LIBRARY).write_text("No library.")
    assert load().instruction_set is None and "could not be loaded" in load().reason


@pytest.mark.quick
@pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
def test_a_library_that_jaxlib_refuses(native):
    record(native)
    command = ["c++", "-shared", "-fPIC", "-I", build._xla_headers(), "-x", "c++", "-", "-o", native / build.LIBRARY]
    subprocess.run(command, input=FROM_THE_FUTURE, text=True, check=True)
    environment = os.environ | {"RIEMAX_NATIVE": "1"}
    printed = subprocess.check_output([sys.executable, "-c", SCRIPT], cwd=native.parents[1], env=environment, text=True)
    assert printed.startswith("None jaxlib refused")


def test_the_switch(monkeypatch):
    monkeypatch.setenv("RIEMAX_NATIVE", "0")
    assert library.kernels().instruction_set is None and "RIEMAX_NATIVE=0" in library.kernels().reason
    monkeypatch.setenv("RIEMAX_NATIVE", "off")
    with pytest.raises(ValueError, match="RIEMAX_NATIVE must be"):
        library.kernels()
