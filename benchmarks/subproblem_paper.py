"""Section 8 of Mor, Shustin and Avron. It rewrites the table and the figures of docs/subproblem-paper.md."""

import argparse
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot as plt

import riemax as rx
from benchmarks import pages, problems
from benchmarks.timing import once, show
from riemax.subproblem import DoubleStart, Lanczos, Reflection, sketch
from riemax.subproblem._descent.preconditioners import _Sketch
from riemax.subproblem._methods.double_start import bounded_descent

RANK = 50
RANGE_SIZE = 2 * RANK + 1  # The two sizes of the one-pass sketch.
CORANGE_SIZE = 2 * RANGE_SIZE + 1
trail = []  # The time and the point of every step of the current solve.


class Watched:
    def move(self, problem, state, tol):
        jax.debug.callback(lambda x: trail.append((time.perf_counter(), np.array(x))), state.x.x)
        return super().move(problem, state, tol)


class Steepest(Watched, rx.GradientDescent):
    pass


class Conjugate(Watched, rx.ConjugateGradient):
    pass


class Algorithm2(DoubleStart):
    """The default `DoubleStart`, watched."""

    def _find(self, problem):
        solver = Steepest(bounded_descent(problem.b).line_search)
        return DoubleStart(solver, max_steps=self.max_steps)._find(problem)


@jax.jit
def one_pass_sketch(a, key):
    """The fixed-rank symmetric approximation of Tropp, Yurtsever, Udell and Cevher, which the paper cites."""
    noise = jax.random.normal(key, (len(a), RANGE_SIZE + CORANGE_SIZE))
    image = a @ noise
    q = jnp.linalg.qr(image[:, :RANGE_SIZE])[0]
    x = jnp.linalg.lstsq(noise[:, RANGE_SIZE:].T @ q, image[:, RANGE_SIZE:].T)[0]  # Now A is about q x.
    basis = jnp.linalg.qr(jnp.hstack([q, x.T]))[0]
    values, rotation = jnp.linalg.eigh((basis.T @ q) @ (x @ basis), symmetrize_input=True)
    largest = jnp.argsort(-abs(values))[:RANK]
    return _Sketch(values[largest], (basis @ rotation[:, largest]).T, jnp.zeros(()))


class Contestant(NamedTuple):
    method: object  # A function of A, so that a sketch is timed too.
    sketch_products: int = 0


def contestants(steps):
    key = jax.random.key(0)

    def preconditioned(solver, seed, products):
        return Contestant(lambda a: Reflection(solver, seed(a), max_steps=steps), products)

    cited = lambda a: one_pass_sketch(a, key), RANGE_SIZE + CORANGE_SIZE
    return {
        "algorithm 2": Contestant(lambda a: Algorithm2(max_steps=steps)),
        "steepest descent": Contestant(lambda a: DoubleStart(Steepest(), max_steps=steps)),
        "CG": Contestant(lambda a: DoubleStart(Conjugate(), max_steps=steps)),
        "steepest descent, cited sketch": preconditioned(Steepest(), *cited),
        "CG, cited sketch": preconditioned(Conjugate(), *cited),
        "CG, riemax's sketch": preconditioned(Conjugate(), lambda a: sketch(a, RANK, key), 2 * RANK + 1),
        "Lanczos": Contestant(lambda a: Lanczos()),
    }


def follow(contestant, a, planted, lowest, unique):
    """One solve: its outcome, and a sample of its iterates that ends with the answer."""
    trail.clear()
    start = time.perf_counter()
    seconds, sol = once(lambda: rx.btrs(a, planted.b, method=contestant.method(a)))
    jax.effects_barrier()
    visits = [*((t - start, x) for t, x in trail), (seconds, sol.x)]
    keep = np.unique(np.geomspace(1, len(visits), 200).round().astype(int) - 1)
    clock, x = map(np.array, zip(*(visits[i] for i in keep)))
    objective = abs(np.sum(x * (x @ planted.a / 2 + planted.b), 1) / planted.value(planted.x) - 1)
    # In the hard case the mirror image in the lowest eigenvector is a minimiser too.
    minimizers = [planted.x] if unique else [planted.x, planted.x - 2 * (lowest @ planted.x) * lowest]
    return {
        "certified": bool(sol.success),
        "products": int(sol.matvecs) + contestant.sketch_products,
        "seconds": clock.tolist(),
        "iterations": (keep + 1).tolist() if trail else [int(sol.matvecs)],
        "relative objective error": objective.clip(1e-16).tolist(),
        "argument error": np.min([np.linalg.norm(x - y, axis=1) for y in minimizers], 0).tolist(),
    }


def measure(n, count, steps):
    field = contestants(steps)
    runs = {gap: {name: [] for name in field} for gap in problems.GAPS}
    for seed in range(count):
        instances, lowest = problems.section_8(n, seed)
        a = jnp.asarray(instances["easy"].a)
        for name, contestant in field.items():
            if seed == 0:
                follow(contestant, a, instances["easy"], lowest, True)  # Compiles.
            for gap, planted in instances.items():
                runs[gap][name].append(follow(contestant, a, planted, lowest, gap != "hard"))
        print(f"instance {seed + 1} of {count}", flush=True)
    return runs


def table(runs):
    yield ["Case", "Method", "Certified", "Time", "Products", "Objective error", "Argument error"]
    for gap, by_method in runs.items():
        for name, solves in by_method.items():
            final = {key: np.median([np.ravel(solve[key])[-1] for solve in solves]) for key in list(solves[0])[1:]}
            yield [
                gap,
                name,
                f"{sum(solve['certified'] for solve in solves)} of {len(solves)}",
                show(final["seconds"]),
                f"{final['products']:,.0f}",
                f"{final['relative objective error']:.0e}",
                f"{final['argument error']:.0e}",
            ]


def draw_quartiles(ax, solves, across, up, color, label):
    grid = np.geomspace(*(np.median([solve[across][end] for solve in solves]) for end in (0, -1)), 200)
    latest = lambda solve: np.maximum(np.searchsorted(solve[across], grid * (1 + 1e-9)) - 1, 0)
    values = np.array([np.take(solve[up], latest(solve)) for solve in solves])
    low, middle, high = np.percentile(values, [25, 50, 75], axis=0)
    ax.fill_between(grid, low, high, color=color, alpha=0.15, linewidth=0)
    ax.loglog(grid, middle, color=color, label=label)
    ax.plot(grid[-1], np.median([solve[up][-1] for solve in solves]), "o", color=color)


def draw(runs, error):
    figure, axes = plt.subplots(2, 3, figsize=(9, 6), layout="constrained", sharey=True)
    for column, (gap, by_method) in zip(axes.T, runs.items()):
        column[0].set_title(f"{gap} (gap {problems.GAPS[gap]:g})")
        for ax, across in zip(column, ("seconds", "iterations")):
            for number, (name, solves) in enumerate(by_method.items()):
                draw_quartiles(ax, solves, across, error, f"C{number}", name)
            ax.set_xlabel(across)
            ax.tick_params(which="minor", labelbottom=False)
    figure.supylabel(error, size="medium")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    return figure


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.subproblem_paper", description=__doc__)
    options = pages.parse_options(parser)
    jax.config.update("jax_enable_x64", True)
    page = pages.Page("subproblem-paper", options)
    runs = page.results("runs", lambda: measure(400, 1, 50) if options.quick else measure(2000, 20, 5000))
    page.fill("results", f"{pages.machine()}\n\n{pages.table(table(runs))}")
    page.save(draw(runs, "relative objective error"), "subproblem-objective")
    page.save(draw(runs, "argument error"), "subproblem-argument")


if __name__ == "__main__":
    main()
