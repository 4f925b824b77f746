"""Run the Python blocks of the README and of every page, in order, in a fresh process for each page."""

import concurrent.futures
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def script(page: Path) -> str:
    """The page with every other line blank, so that a traceback gives the page's line numbers."""
    parts = re.split(r"^```python\n(.*?)^```$", page.read_text(), flags=re.MULTILINE | re.DOTALL)
    return "".join(part if i % 2 else "\n" * (part.count("\n") + 1) for i, part in enumerate(parts))


def run(page: Path) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, f"example_{page.stem}.py")
        file.write_text(script(page))
        environment = {**os.environ, "MPLBACKEND": "Agg"}
        done = subprocess.run([sys.executable, file], cwd=folder, env=environment, capture_output=True, text=True)
    print(f"{page.name}: " + (f"failed\n{done.stderr}" if done.returncode else "ok"), flush=True)
    return done.returncode == 0


if __name__ == "__main__":
    pages = [Path(name) for name in sys.argv[1:]] or [*ROOT.glob("*.md"), *sorted(ROOT.glob("docs/*.md"))]
    with concurrent.futures.ThreadPoolExecutor(os.cpu_count()) as pool:
        sys.exit(not all(list(pool.map(run, [page for page in pages if script(page).strip()]))))
