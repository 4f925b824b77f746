"""Run the Python blocks of the README and of every page, and the examples in docstrings.

Each page runs in a fresh process. So do the docstrings of each public module, in JAX's default precision.
"""

import concurrent.futures
import importlib.metadata
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
MODULES = ["riemax", "riemax.subproblem", "riemax.optim", "riemax.penalties", "riemax.applications"]
# As in the tests, the time is nearly all compilation. Later releases of JAX drop the older code generator.
SETTINGS = {"MPLBACKEND": "Agg", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1", "OPENBLAS_NUM_THREADS": "1"}
if tuple(map(int, importlib.metadata.version("jax").split(".")[:2])) < (0, 11):
    SETTINGS["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
DOCTESTS = """
import doctest, inspect, sys, {module} as module
finder, runner = doctest.DocTestFinder(), doctest.DocTestRunner()
for name in module.__all__:
    if not inspect.ismodule(item := getattr(module, name)):
        for test in finder.find(item, name, module=False, globs={{}}):
            runner.run(test, out=sys.stderr.write)
sys.exit(runner.failures > 0)
"""


def script(page: Path) -> str:
    """The page with every other line blank, so that a traceback gives the page's line numbers."""
    parts = re.split(r"^```python\n(.*?)^```$", page.read_text(), flags=re.MULTILINE | re.DOTALL)
    return "".join(part if i % 2 else "\n" * (part.count("\n") + 1) for i, part in enumerate(parts))


def run(name: str) -> bool:
    code = DOCTESTS.format(module=name) if name in MODULES else script(Path(name))
    if not code.strip():
        return True
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, f"example_{Path(name).stem}.py")
        file.write_text(code)
        command = [sys.executable, "-W", "error::UserWarning", file]
        environment = {**SETTINGS, **os.environ}
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    print(f"{Path(name).name}: " + (f"failed\n{done.stderr}" if done.returncode else "ok"), flush=True)
    return done.returncode == 0


if __name__ == "__main__":
    names = sys.argv[1:] or [*MODULES, *map(str, [*ROOT.glob("*.md"), *sorted(ROOT.glob("docs/*.md"))])]
    with concurrent.futures.ThreadPoolExecutor(os.cpu_count()) as pool:
        sys.exit(not all(list(pool.map(run, names))))
