"""Measure riemax beside its peers, and write the table and chart of docs/speed.md.

Results are kept in build/, so a run of some rows replaces those rows alone.
"""

import argparse
import dataclasses
import json
from pathlib import Path

import jax

from benchmarks import batches, fresh, minimization, report, subproblems, training
from benchmarks.timing import Line

ROWS = {
    "A": ("A: batch of subproblems", batches.row_a),
    "paths": ("A, on each path", batches.paths),
    "B": ("B: dense subproblem", subproblems.row_b),
    "C": ("C: sparse subproblem", subproblems.row_c),
    "D": ("D: minimize", minimization.row_d),
    "E": ("E: batch of minimize", minimization.row_e),
    "F": ("F: Adam step on Stiefel", training.row_f),
    "sparse": ("Sparse products", subproblems.sparse_products),
    "first": ("Import and first calls", fresh.first_calls),
    "scaling": ("Ten times the size", fresh.scaling),
}


def main():
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="row", help=f"any of {', '.join(ROWS)}; by default all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check the code; leaves docs/ alone")
    options = parser.parse_args()
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"no such row: {', '.join(sorted(unknown))}")
    jax.config.update("jax_enable_x64", True)
    kept = Path("build", "bench-quick" if options.quick else "bench")
    kept.mkdir(parents=True, exist_ok=True)

    for name in options.rows or ROWS:
        title, measure = ROWS[name]
        lines = list(measure(options.quick))
        print(report.table(title, lines), end="\n\n", flush=True)
        (kept / f"{name}.json").write_text(json.dumps(lines, default=dataclasses.asdict))
        jax.clear_caches()

    files = {title: kept / f"{name}.json" for name, (title, _) in ROWS.items()}
    if all(file.exists() for file in files.values()):
        rows = {title: json.loads(file.read_text(), object_hook=lambda d: Line(**d)) for title, file in files.items()}
        report.write(rows, kept if options.quick else report.DOCS)


main()
