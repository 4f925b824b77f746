"""The build file of the kernels: a hook for the package's build, and a script.

`python riemax/_native/build.py` rebuilds them in place, for the installed jaxlib. It reads `CXX`
and `CXXFLAGS`. It imports nothing of riemax, since the build runs before riemax's dependencies are
installed.
"""

import concurrent.futures
import hashlib
import importlib.metadata
import importlib.util
import json
import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
LIBRARY = "kernels.so"
RECORD = "kernels.json"  # What was compiled, and the error if that failed.

# Fused multiply-adds and a square root that leaves errno alone keep IEEE arithmetic, with its NaN
# and infinity.
_FLAGS = [
    "-std=c++17",
    "-O3",
    "-ffp-contract=fast",
    "-fno-math-errno",
    "-fPIC",
    "-fvisibility=hidden",
]
_X86_FLAGS = {
    "avx2": ["-mavx2", "-mfma"],
    "avx512": [
        "-mavx512f",
        "-mavx512dq",
        "-mavx512vl",
        "-mavx512bw",
        "-mfma",
        "-mprefer-vector-width=512",
    ],
}


class _BuildError(Exception):
    """Why there are no kernels."""


def source_digest() -> str:
    sources = sorted([*HERE.glob("cpp/**/*.cc"), *HERE.glob("cpp/**/*.h"), HERE / "build.py"])
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def read_record(folder: Path) -> dict[str, str]:
    """What the last build in this folder left; empty if there was none."""
    try:
        return json.loads((folder / RECORD).read_text())
    except (OSError, ValueError):
        return {}


def build(folder: Path) -> str:
    """Compile the kernels into a folder. Returns why that failed, or an empty string."""
    error = ""
    with tempfile.TemporaryDirectory() as scratch:
        # A running process may have the old library mapped, so it must not be written over.
        (folder / LIBRARY).unlink(missing_ok=True)
        try:
            shutil.move(_compile(Path(scratch)), folder / LIBRARY)
        except (_BuildError, OSError, ValueError) as failure:
            error = str(failure)
            print(
                f"riemax will use plain JAX in place of its C++ kernels: {error}", file=sys.stderr
            )
    (folder / RECORD).write_text(json.dumps(_record(error)))
    return error


def _record(error: str) -> dict[str, str]:
    jaxlib = next((found.version for found in importlib.metadata.distributions(name="jaxlib")), "")
    return {"sources": source_digest(), "jaxlib": jaxlib, "error": error}


def _compile(scratch: Path) -> Path:
    compiler = _compiler()
    on_x86 = _run([*compiler, "-dumpmachine"]).startswith(("x86_64", "amd64"))
    instruction_sets = {"baseline": [], **(_X86_FLAGS if on_x86 else {})}
    units = {
        "handler": ["-O2", "-DNDEBUG", "-isystem", _xla_headers(), str(HERE / "cpp/handler.cc")]
    }
    for name, flags in instruction_sets.items():
        units[name] = [*flags, f"-DRIEMAX_INSTRUCTION_SET={name}", str(HERE / "cpp/library.cc")]

    objects = [str(scratch / f"{name}.o") for name in units]
    commands = [
        [*compiler, "-c", *unit, "-o", output] for unit, output in zip(units.values(), objects)
    ]
    with concurrent.futures.ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(_run, commands))
    # Of an inline function that several objects define, the linker keeps the first copy: one for
    # the baseline.
    _run([*compiler, "-shared", "-pthread", *objects, "-o", str(scratch / LIBRARY)])
    return scratch / LIBRARY


def _compiler() -> list[str]:
    """The command that compiles C++, with the flags that every step takes."""
    if sys.platform == "win32":
        raise _BuildError("they are not built on Windows")
    named = shlex.split(os.environ.get("CXX", ""))
    found = [name for name in ("c++", "g++", "clang++") if shutil.which(name)]
    if not named and not found:
        raise _BuildError("no C++ compiler was found")
    return [*(named or found[:1]), *_FLAGS, *shlex.split(os.environ.get("CXXFLAGS", ""))]


def _xla_headers() -> str:
    jaxlib = importlib.util.find_spec("jaxlib")
    if jaxlib is None or not jaxlib.submodule_search_locations:
        raise _BuildError("jaxlib, which has XLA's headers, was not installed for the build")
    return str(Path(jaxlib.submodule_search_locations[0], "include"))


def _run(command: list[str]) -> str:
    try:
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    except OSError as error:
        raise _BuildError(
            f"the compiler {command[0]} could not be run ({error.strerror})"
        ) from error
    if done.returncode:
        print(shlex.join(command), done.stderr, sep="\n", file=sys.stderr)
        errors = [line for line in done.stderr.splitlines() if "error" in line]
        raise _BuildError(
            f"{command[0]} failed ({errors[0] if errors else f'exit status {done.returncode}'})"
        )
    return done.stdout


def get_build_hook() -> type:
    """Hatchling asks for this. Only the package's build has Hatchling installed."""
    from hatchling.builders.hooks.plugin.interface import BuildHookInterface

    class Hook(BuildHookInterface):
        def initialize(self, version: str, build_data: dict[str, Any]) -> None:
            if version == "editable":
                if read_record(HERE) != _record(error="") or not (HERE / LIBRARY).exists():
                    build(HERE)
                return
            self.scratch = tempfile.TemporaryDirectory()
            folder = Path(self.scratch.name)
            if not build(folder):
                # The library is loaded with ctypes, so it serves every version of Python.
                platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
                build_data.update(pure_python=False, tag=f"py3-none-{platform}")
            for path in folder.iterdir():
                build_data["force_include"][str(path)] = f"riemax/_native/{path.name}"

    return Hook


if __name__ == "__main__":
    sys.exit(bool(build(HERE)))
