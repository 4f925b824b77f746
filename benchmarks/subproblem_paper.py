"""Section 8 of Mor, Shustin and Avron: errors against time and iterations, for three gaps and five methods."""

import argparse
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot as plt

import riemax as rx
from benchmarks import problems
from benchmarks.report import DOCS, machine
from benchmarks.timing import once, show
from riemax.subproblem import DoubleStart, Lanczos, Reflection, sketch

RANK = 50
trail = []  # The time and the point of every step of the current solve.


class Watched:
    def move(self, problem, state, tol):
        jax.debug.callback(lambda x: trail.append((time.perf_counter(), np.array(x))), state.x.x)
        return super().move(problem, state, tol)


class Steepest(Watched, rx.GradientDescent):
    pass


class Conjugate(Watched, rx.ConjugateGradient):
    pass


def methods(steps):
    """Functions of A, so that the sketch is timed too. Steepest descent gets fewer steps: it would not finish."""
    seeded = lambda solver, steps: lambda a: Reflection(solver, sketch(a, RANK, jax.random.key(0)), max_steps=steps)
    return {
        "steepest descent": lambda a: DoubleStart(Steepest(), max_steps=steps // 8),
        "CG": lambda a: DoubleStart(Conjugate(), max_steps=steps // 2),
        "steepest descent, sketch": seeded(Steepest(), steps // 4),
        "CG, sketch": seeded(Conjugate(), steps),
        "Lanczos (default)": lambda a: Lanczos(),
    }


def follow(method, a, planted, lowest, unique):
    """The solution, and columns of time, iteration, objective error and argument error, for the best point so far."""
    trail.clear()
    start = time.perf_counter()
    seconds, sol = once(lambda: rx.btrs(a, planted.b, method=method(a)))
    jax.effects_barrier()
    clock = np.array([t - start for t, _ in trail] + [seconds])
    x = np.array([x for _, x in trail] + [sol.x])
    steps = np.arange(1, len(x) + 1) if trail else np.array([int(sol.matvecs)])
    keep = np.unique(np.geomspace(1, len(x), 60).round().astype(int) - 1)
    x = x[keep]
    objective = abs(np.sum(x * (x @ planted.a / 2 + planted.b), 1) / planted.value(planted.x) - 1)
    # In the hard case the mirror image in the lowest eigenvector is a minimiser too.
    minimizers = [planted.x] if unique else [planted.x, planted.x - 2 * (lowest @ planted.x) * lowest]
    argument = np.min([np.linalg.norm(x - y, axis=1) for y in minimizers], 0)
    best = [np.argmin(objective[: i + 1].clip(1e-14) + 1e-15 * argument[: i + 1]) for i in range(len(x))]
    return sol, np.array([clock[keep], steps[keep], objective[best].clip(1e-16), argument[best]])


def draw(runs, path):
    figure, axes = plt.subplots(4, 3, figsize=(11, 11), layout="constrained", sharey="row")
    panels = [(0, 2), (1, 2), (0, 3), (1, 3)]
    labels = ["seconds", "iterations (Lanczos: products)", "relative objective error", "argument error"]
    for column, (gap, by_method) in enumerate(runs.items()):
        axes[0, column].set_title(f"{gap} (gap {problems.GAPS[gap]:g})")
        for ax, (across, up) in zip(axes[:, column], panels):
            for color, (name, results) in enumerate(by_method.items()):
                curves = [curve for _, curve in results]
                grid = np.geomspace(*(np.median([c[across, end] for c in curves]) for end in (0, -1)), 80)
                values = [c[up, np.maximum(np.searchsorted(c[across], grid * (1 + 1e-9)) - 1, 0)] for c in curves]
                low, middle, high = np.percentile(values, [25, 50, 75], axis=0)
                ax.fill_between(grid, low, high, color=f"C{color}", alpha=0.2, linewidth=0)
                ax.loglog(grid, middle, color=f"C{color}", label=name, marker="o", markevery=[-1])
            ax.set(xlabel=labels[across], ylabel="" if column else labels[up])
            ax.tick_params(which="minor", labelbottom=False)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80)


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.subproblem_paper", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check the code; leaves docs/ alone")
    quick = parser.parse_args().quick
    jax.config.update("jax_enable_x64", True)
    n, count, contestants = (120, 1, methods(100)) if quick else (2000, 20, methods(2000))

    runs = {gap: {name: [] for name in contestants} for gap in problems.GAPS}
    for seed in range(count):
        instances, lowest = problems.section_8(n, seed)
        a = jnp.asarray(instances["easy"].a)
        for name, method in contestants.items():
            if seed == 0:
                follow(method, a, instances["easy"], lowest, True)  # Compiles.
            for gap, planted in instances.items():
                runs[gap][name].append(follow(method, a, planted, lowest, gap != "hard"))

    print(
        machine(),
        "\n\n| Gap | Method | Certified | Time | Products | Objective error | Argument error |\n" + "|---" * 7 + "|",
    )
    for gap, by_method in runs.items():
        for name, results in by_method.items():
            seconds, _, objective, argument = np.median([curve[:, -1] for _, curve in results], 0)
            products = np.median([sol.matvecs for sol, _ in results]) + ("sketch" in name) * (2 * RANK + 1)
            errors = f"{objective:.0e} | {argument:.0e}"
            certified = f"{sum(bool(sol.success) for sol, _ in results)} of {count}"
            print(f"| {gap} | {name} | {certified} | {show(seconds)} | {products:.0f} | {errors} |")
    draw(runs, (Path("build", "bench-quick") if quick else DOCS) / "images" / "subproblem-paper.png")


if __name__ == "__main__":
    main()
