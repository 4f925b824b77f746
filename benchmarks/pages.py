"""Putting measured tables and figures into the manual."""

import importlib.metadata
import json
import os
import platform
import re
from pathlib import Path

import jax

from benchmarks.timing import Line, installed

ROOT = Path(__file__).parent.parent


def parse_options(parser):
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check the code; leaves docs/ alone")
    parser.add_argument("--redraw", action="store_true", help="use the results that the last run left in build/")
    return parser.parse_args()


class Page:
    """A page of docs/. A quick run writes to a copy in build/."""

    def __init__(self, name, options):
        self.name, self.redraw = name, options.redraw
        self.kept = ROOT / "build" / ("bench-quick" if options.quick else "bench")
        self.folder = self.kept if options.quick else ROOT / "docs"
        for folder in (self.kept, self.folder / "images"):
            folder.mkdir(parents=True, exist_ok=True)

    def results_file(self, part):
        return self.kept / f"{self.name}-{part}.json"

    def results(self, part, measure):
        """What `measure` returns, as plain JSON data."""
        if not self.redraw:
            self.results_file(part).write_text(json.dumps(measure()))
            jax.clear_caches()
        return json.loads(self.results_file(part).read_text())

    def lines(self, row, measure=None):
        """The `Line`s or plain rows that `measure` yields, or that it did when it last ran."""
        if measure:
            self.results(row, lambda: [vars(line) if isinstance(line, Line) else line for line in measure()])
        return json.loads(self.results_file(row).read_text(), object_hook=lambda fields: Line(**fields))

    def fill(self, part, text):
        """Put the text between the page's two comments that name this part."""
        start, end = f"<!-- start of {part} -->", f"<!-- end of {part} -->"
        before, _, after = re.split(f"{start}|{end}", (ROOT / "docs" / f"{self.name}.md").read_text())
        (self.folder / f"{self.name}.md").write_text(f"{before}{start}\n\n{text}\n\n{end}{after}")
        print(f"Wrote {part} in {self.folder.relative_to(ROOT)}/{self.name}.md", flush=True)

    def save(self, figure, name):
        figure.savefig(self.folder / "images" / f"{name}.png", dpi=110)


def table(rows):
    header, *body = (list(map(str, row)) for row in rows)
    line = lambda row: f"| {' | '.join(row)} |"
    return "\n".join([line(header), "|" + "---|" * len(header), *map(line, body)])


def machine(*peers):
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    distributions = {"galahad": "galahad-optrove", "pogo": "pogo-torch", "sklearn": "scikit-learn"}
    names = [distributions.get(name, name) for name in ("jax", "numpy", "scipy", *peers) if installed(name)]
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in names)
    processor = f"{os.cpu_count()} cores ({model[1] if model else platform.processor()})"
    device, python = jax.devices()[0].device_kind, platform.python_version()
    return f"Measured on {processor}, JAX device `{device}`, with Python {python}, {versions}."
