"""Execute the notebooks and save their outputs.

python notebooks/execute.py [--check] [names]
"""

import argparse
import base64
import io
import os
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from PIL import Image

FOLDER = Path(__file__).resolve().parent
CELL_SECONDS = 900


def execute(path):
    """The executed notebook. Its kernel is this interpreter, and imports riemax from this checkout."""
    notebook = nbformat.read(path, as_version=4)
    search_path = os.pathsep.join(filter(None, [str(FOLDER.parent), os.environ.get("PYTHONPATH")]))
    environment = {**os.environ, "PYTHONPATH": search_path, "MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    client = NotebookClient(notebook, timeout=CELL_SECONDS, record_timing=False, coalesce_streams=True)
    client.km = client.create_kernel_manager()
    client.km.kernel_spec.argv[0] = sys.executable
    with tempfile.TemporaryDirectory() as sockets:
        if os.name == "posix":  # Files that only this user can open, in place of TCP ports.
            client.km.transport, client.km.ip = "ipc", os.path.join(sockets, "kernel")
        return client.execute(env=environment, cwd=FOLDER, cleanup_kc=True)


def outputs_of(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def shrink_pictures(notebook):
    """A palette of 256 colours makes a plot about three times smaller."""
    for output in outputs_of(notebook):
        if "image/png" in output.get("data", {}):
            picture, small = Image.open(io.BytesIO(base64.b64decode(output.data["image/png"]))), io.BytesIO()
            picture.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(small, "png", optimize=True)
            output.data["image/png"] = base64.b64encode(small.getvalue()).decode()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--check", action="store_true", help="execute without writing")
    parser.add_argument("names", nargs="*", help="notebooks, or parts of their names; by default all")
    arguments = parser.parse_args()
    paths, parts = sorted(FOLDER.glob("*.ipynb")), [Path(name).name for name in arguments.names]
    for part in parts:
        if not any(part in path.name for path in paths):
            parser.error(f"no notebook matches {part!r}")

    failed = False
    for path in paths:
        if parts and not any(part in path.name for part in parts):
            continue
        try:
            notebook = execute(path)
            complaint = "".join(output.text for output in outputs_of(notebook) if output.get("name") == "stderr")
        except CellExecutionError as error:
            complaint = str(error)
        if not complaint and not arguments.check:
            shrink_pictures(notebook)
            nbformat.write(notebook, path)
        print(f"{path.name}: failed\n{complaint}" if complaint else f"{path.name}: ok", flush=True)
        failed |= bool(complaint)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
