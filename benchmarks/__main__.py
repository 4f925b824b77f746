"""Measure riemax on the CPU beside its peers, and rewrite the tables and the chart of docs/speed.md.

Results are kept in build/, so a run of some rows replaces those rows alone.
"""

import argparse
import functools
import os

import jax

from benchmarks import (
    batches,
    constraints,
    factorizations,
    fits,
    fitting,
    fresh,
    minimization,
    pages,
    report,
    subproblems,
    training,
)

ROWS = {
    "A": batches.row_a,
    "paths": batches.paths,
    "B": subproblems.row_b,
    "C": subproblems.row_c,
    "D": minimization.row_d,
    "E": minimization.row_e,
    "F": training.row_f,
    "embeddings": training.embedding_rows,
    "networks": fitting.rows,
    "G": factorizations.row_g,
    "H": factorizations.row_h,
    "I": fits.row_i,
    "J": constraints.row_j,
    "poses": factorizations.larger_graphs,
    "sparse": subproblems.sparse_products,
    "first": fresh.first_calls,
    "scaling": fresh.scaling,
}
CHARTED = {
    "A": "Batches of subproblems",
    "B": "One dense subproblem",
    "C": "One sparse subproblem",
    "D": "minimize",
    "E": "A batch of minimize",
    "F": "Adam on a Stiefel layer",
    "G": "Ill-conditioned sparse matrices",
    "H": "A pose graph",
    "I": "A batch of least_squares",
    "J": "A batch with constraints",
    "sparse": "Sparse products",
    "first": "First calls",
}


NEED_DATA = ("G", "H", "poses")


def main():
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="row", help=f"any of {', '.join(ROWS)}; by default all")
    options = pages.parse_options(parser)
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"no such row: {', '.join(sorted(unknown))}")
    jax.config.update("jax_enable_x64", True)
    os.environ["JAX_PLATFORMS"] = "cpu"  # For the fresh processes.
    jax.config.update("jax_platforms", "cpu")
    page = pages.Page("speed", options)

    for row in options.rows or ROWS:
        if row in NEED_DATA and factorizations.DATA is None and not options.quick:
            print(f"Row {row} is left as it is: set RIEMAX_DATA to the folder of public data (see CONTRIBUTING.md)")
            continue
        lines = page.lines(row, functools.partial(ROWS[row], options.quick))
        print(f"Row {row}\n\n{report.table(lines)}\n\n{report.overheads(lines)}\n", flush=True)

    measured = [row for row in ROWS if page.results_file(row).exists()]
    for row in measured:
        page.fill(row, report.table(page.lines(row)))
    if len(measured) == len(ROWS):
        page.fill("machine", pages.machine(*report.PEERS))
        page.save(report.chart({title: page.lines(row) for row, title in CHARTED.items()}), "speed")


main()
