"""The tables and the chart of docs/speed.md."""

from benchmarks import pages
from benchmarks.timing import Line, show

PEERS = ("pymanopt", "galahad", "geoopt", "pogo", "geojax", "optimistix", "gtsam", "cvxopt")


def times(ratio):
    return f"{ratio:,.0f}x" if ratio >= 20 else f"{ratio:.1f}x" if ratio >= 1 else f"{ratio:.2f}x"


def table(lines):
    """Of `Line`s, or of plain rows under a header. Empty columns are left out."""
    rows = comparisons(lines) if isinstance(lines[0], Line) else lines
    return pages.table(zip(*(column for column in zip(*rows) if any(column[1:]))))


def comparisons(lines):
    yield ["Work", "riemax", "First call", "Peer", "Its time", "Speed-up", "Notes"]
    previous = None
    for line in lines:
        first = "" if line.first == line.seconds else show(line.first)
        ours = ["", "", ""] if line.work == previous else [line.work, show(line.seconds), first]
        speed_up = times(line.peer_seconds / line.seconds) if line.peer_seconds else ""
        yield [*ours, line.peer, show(line.peer_seconds), speed_up, line.note]
        previous = line.work


def overheads(lines):
    """For whoever tunes riemax: how far each time is from what arithmetic or memory allows."""
    limited = [line for line in lines if isinstance(line, Line) and line.limit]
    return "\n".join(f"{line.work}: {times(line.seconds / line.limit)} the physical limit" for line in limited)


def fastest_peers(lines):
    """For each piece of work, its line with the fastest peer."""
    timed = [line for line in lines if line.peer_seconds]
    works = dict.fromkeys(line.work for line in timed)
    return [min((line for line in timed if line.work == work), key=lambda line: line.peer_seconds) for work in works]


def chart(groups):
    from matplotlib import pyplot as plt

    bars = [row for title, lines in groups.items() for row in (title, *fastest_peers(lines))]
    figure, axes = plt.subplots(figsize=(9, 0.24 * len(bars) + 0.8), layout="constrained")
    labels = [row if isinstance(row, str) else row.work.replace("`", "") for row in bars]
    axes.set_yticks(range(len(bars)), labels, size=9)
    for place, (row, label) in enumerate(zip(bars, axes.get_yticklabels())):
        if isinstance(row, str):
            label.set_fontweight("bold")
            continue
        ratio = row.peer_seconds / row.seconds
        axes.barh(place, ratio - 1, left=1, color="#3b6fb6" if ratio >= 1 else "#c0504d")
        axes.text(max(ratio, 1) * 1.06, place, f"{times(ratio)} {row.peer.replace('`', '')}", va="center", size=9)
    axes.set(xscale="log", xlim=(0.07, 600), ylim=(len(bars) - 0.4, -0.6))
    axes.set_xlabel("speed-up over the fastest peer; below 1, the peer wins")
    ticks = [0.1, 0.3, 1, 3, 10, 30, 100]
    axes.set_xticks(ticks, map(str, ticks))
    axes.tick_params(axis="y", length=0)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.spines[["top", "right"]].set_visible(False)
    return figure
