"""The table and the chart of docs/speed.md."""

import importlib.metadata
import os
import platform
import re
from pathlib import Path

import jax

from benchmarks.timing import Line, installed, show

DOCS = Path(__file__).parent.parent / "docs"
PACKAGES = ("jax", "numpy", "scipy", "pymanopt", "galahad", "geoopt", "geojax", "optimistix")


def times(ratio):
    return f"{ratio:,.0f}x" if ratio >= 20 else f"{ratio:.1f}x" if ratio >= 1 else f"{ratio:.2f}x"


def table(title, lines):
    """Of `Line`s, or of plain rows under a header."""
    header, *rows = comparisons(lines) if isinstance(lines[0], Line) else lines
    text = [f"| {' | '.join(row)} |" for row in (header, *rows)]
    return "\n".join([f"### {title}", "", text[0], "|" + "---|" * len(header), *text[1:]])


def comparisons(lines):
    yield ["Work", "riemax", "First call", "Peer", "Its time", "Speed-up", "Over the limit", "Notes"]
    previous = None
    for line in lines:
        ours = ["", "", ""] if line.work == previous else [line.work, show(line.seconds), show(line.first)]
        speed_up = times(line.peer_seconds / line.seconds) if line.peer_seconds else ""
        over_limit = times(line.seconds / line.limit) if line.limit else ""
        yield [*ours, line.peer, show(line.peer_seconds), speed_up, over_limit, line.note]
        previous = line.work


def machine():
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    names = [name.replace("galahad", "galahad-optrove") for name in PACKAGES if installed(name)]
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in names)
    processor = f"{os.cpu_count()} cores ({model[1] if model else platform.processor()})"
    device, python = jax.devices()[0].device_kind, platform.python_version()
    return f"Measured on {processor}, JAX device `{device}`, with Python {python}, {versions}."


def chart(rows, path):
    from matplotlib import pyplot as plt

    bars = [
        (f"{title.split(':')[1].strip()}: {line.work}", line)
        for title, lines in rows.items()
        for line in lines
        if isinstance(line, Line) and line.limit and line.peer_seconds
    ]
    figure, axes = plt.subplots(figsize=(9, 0.3 * len(bars) + 1), layout="constrained")
    for place, (_, line) in enumerate(bars):
        ratio = line.peer_seconds / line.seconds
        axes.barh(place, ratio - 1, left=1, color="#3b6fb6" if ratio >= 1 else "#c0504d")
        axes.text(max(ratio, 1) * 1.06, place, f"{times(ratio)} {line.peer.replace('`', '')}", va="center", size=9)
    axes.set_yticks(range(len(bars)), [label for label, _ in bars], size=9)
    axes.set(xscale="log", xlim=(0.5, 1000), ylim=(len(bars) - 0.4, -0.6), xlabel="speed-up over the peer")
    axes.set_xticks([1, 3, 10, 30, 100], ["1", "3", "10", "30", "100"])
    axes.axvline(1, color="black", linewidth=0.8)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)


def write(rows, folder):
    """Put the tables between the two markers of the page, and the chart beside it."""
    (folder / "images").mkdir(parents=True, exist_ok=True)
    chart(rows, folder / "images" / "speed.png")
    before, _, after = re.split(r"<!-- (?:start|end) of make bench -->", (DOCS / "speed.md").read_text())
    body = "\n\n".join([machine(), *(table(*row) for row in rows.items())])
    (folder / "speed.md").write_text(
        f"{before}<!-- start of make bench -->\n\n{body}\n\n<!-- end of make bench -->{after}"
    )
