"""Measure riemax on JAX's default device, and rewrite the tables of docs/gpu.md.

Results are kept in build/, so a run of some rows replaces those rows alone.
"""

import argparse
import functools

import jax

from benchmarks import fits, gpu_batches, minimization, pages, report, subproblems, training

ROWS = {
    "float32": ("Batches of subproblems, in float32", functools.partial(gpu_batches.beside_peers, "float32")),
    "float64": ("Batches of subproblems, in float64", functools.partial(gpu_batches.beside_peers, "float64")),
    "blocks": ("Diagonal blocks of the public matrices", gpu_batches.public_blocks),
    "B": ("One dense subproblem", subproblems.row_b),
    "C": ("One sparse subproblem", subproblems.row_c),
    "D": ("`minimize`", minimization.row_d),
    "E": ("A batch of `minimize`", minimization.row_e),
    "F": ("Adam on a Stiefel layer", training.row_f),
    "I": ("A batch of `least_squares`", fits.row_i),
}


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="row", help=f"any of {', '.join(ROWS)}; by default all")
    parser.add_argument("--stages", action="store_true", help="only print where the time of a batch goes")
    options = pages.parse_options(parser)
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"no such row: {', '.join(sorted(unknown))}")
    if jax.default_backend() == "cpu" and not (options.quick or options.redraw):
        parser.error("JAX finds no GPU. `make bench` measures the CPU, and --quick checks this code on it")
    jax.config.update("jax_enable_x64", True)
    if options.stages:
        return gpu_batches.print_stages(options.quick)

    page = pages.Page("gpu", options)
    machine = page.results("machine", lambda: pages.machine("torch", "pymanopt", "galahad", "geoopt", "pogo"))
    print(machine)
    for row in options.rows or [row for row in ROWS if not options.redraw]:
        title, measure = ROWS[row]
        print(f"\n{title}\n\n{report.table(page.lines(row, functools.partial(measure, options.quick)))}", flush=True)
    measured = [row for row in ROWS if page.results_file(row).exists()]
    tables = [f"### {ROWS[row][0]}\n\n{report.table(page.lines(row))}" for row in measured]
    page.fill("figures", "\n\n".join([machine, *tables]))


main()
