"""Section 5 of Bortoloti, Fernandes and Ferreira. It rewrites the tables and the figures of docs/newton-paper.md."""

import argparse

import jax
import numpy as np
from matplotlib import pyplot as plt

import riemax as rx
from benchmarks import newton_problems as paper
from benchmarks import pages
from benchmarks.timing import once, show

TABLE_1 = {2: ("7, 14", "7, 14"), 50: ("22, 75", "21, 64"), 500: ("27, 71", "26, 61"), 1000: ("15, 31", "12, 25")}
SVD_SHAPES = ((5, 3, 2), (7, 5, 2), (10, 5, 3), (20, 10, 3))
SVD_NOISE = 10.0 ** np.arange(-4, 4)
SPD_SIZES = range(100, 1001, 100)
STYLES = ("-", "--", "-.", ":")


def run(instance, solver):
    """One solve. Its time leaves out the compilation."""
    program = paper.solve.lower(*instance, solver).compile()
    seconds, result = once(lambda: program(*instance[1:], solver))
    # Of the two evaluations at the start, one only measures rounding.
    evaluations = int(result.cost_evals) - 1
    return {"solved": bool(result.success), "steps": int(result.steps), "evaluations": evaluations, "seconds": seconds}


def median(runs, key):
    return np.median([run[key] for run in runs if run["solved"]] or [np.nan])


def solved(runs):
    return f"{sum(run['solved'] for run in runs)} of {len(runs)}"


def summary(by_name, heading, timed=True):
    rows = [[heading, "Solved", "Steps", "Field evaluations", "Time"]]
    for name, runs in by_name.items():
        counts = (f"{median(runs, key):g}" for key in ("steps", "evaluations"))
        rows.append([name, solved(runs), *counts, show(median(runs, "seconds"))])
    return pages.table(row if timed else row[:-1] for row in rows)


def draw_profile(ax, by_name, key):
    """Dolan and Moré's performance profile: the share of problems solved within a factor of the best effort."""
    effort = np.array([[run[key] if run["solved"] else np.inf for run in runs] for runs in by_name.values()])
    best = effort.min(axis=0)
    ratios = effort / np.where(np.isfinite(best), best, 1)
    widest = max(2, 1.1 * ratios[np.isfinite(ratios)].max(initial=1))
    factors = np.geomspace(1, widest, 500)
    for name, own, style in zip(by_name, ratios, STYLES):
        ax.plot(factors, 100 * np.mean(own[:, None] <= factors, axis=0), style, label=name.replace("`", ""))
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlim=(1, widest), ylim=(0, 102), xlabel=f"{key}, as a multiple of the least", ylabel="% of problems")
    ax.legend(loc="lower right", frameon=False)


def profiles(panels, key):
    """One profile for each title."""
    figure, axes = plt.subplots(1, len(panels), figsize=(9, 3.4), layout="constrained", squeeze=False)
    for ax, (title, by_name) in zip(axes[0], panels.items()):
        draw_profile(ax, by_name, key)
        ax.set_title(title)
    return figure


def rotation(page, quick):
    """Table 1."""
    sizes, starts = ([50], 1) if quick else (TABLE_1, 10)
    cell = lambda n, retraction: [run(i, paper.damped()) for i in paper.rotation_instances(n, retraction, starts)]
    results = page.results("rotation", lambda: {n: [cell(n, r) for r in paper.SPHERE_RETRACTIONS] for n in sizes})
    rows = [["n", "Retraction", "Solved", "Steps, evaluations", "In the paper"]]
    for n, cells in results.items():
        for retraction, runs, theirs in zip(paper.SPHERE_RETRACTIONS, cells, TABLE_1[int(n)]):
            ours = f"{median(runs, 'steps'):g}, {median(runs, 'evaluations'):g}"
            rows.append([n, f"`{retraction}`", solved(runs), ours, theirs])
    page.fill("rotation", pages.table(rows))


def rayleigh(page, quick):
    """Figure 1."""
    sizes, families, starts = ([51], paper.FAMILIES[1:], 1) if quick else (range(500, 1501, 250), paper.FAMILIES, 10)

    def measure():
        results = {f"`{retraction}`": [] for retraction in paper.SPHERE_RETRACTIONS}
        for n in sizes:
            for family in families:
                for retraction, runs in zip(paper.SPHERE_RETRACTIONS, results.values()):
                    runs += [run(i, paper.damped()) for i in paper.rayleigh_instances(family, n, retraction, starts)]
        return results

    results = page.results("rayleigh", measure)
    page.fill("rayleigh", f"{summary(results, 'Retraction')}\n\n{pages.machine()}")
    page.save(profiles({"Algorithm 2 on the Rayleigh quotient": results}, "seconds"), "newton-rayleigh")


def svd(page, quick):
    """Figure 2."""
    shapes, retractions, starts = (SVD_SHAPES[:1], ["exp"], 1) if quick else (SVD_SHAPES, paper.STIEFEL_RETRACTIONS, 10)
    solvers = {
        "algorithm 1": rx.Newton(),
        "algorithm 2": paper.damped(),
        "algorithm 3": paper.damped(0.9),
        "algorithm 3, `gradient_step=1`": paper.damped(0.9, gradient_step=1.0),
    }

    def by_noise(retraction, solver):
        instances = lambda noise: (i for s in shapes for i in paper.svd_instances(s, retraction, noise, starts))
        return [[run(instance, solver) for instance in instances(noise)] for noise in SVD_NOISE]

    results = page.results("svd", lambda: {r: {n: by_noise(r, s) for n, s in solvers.items()} for r in retractions})
    rows = [["Method", *(f"`{retraction}`" for retraction in results)]]
    for name in solvers:
        pooled = ([run for runs in by_name[name] for run in runs] for by_name in results.values())
        rows.append([name, *(f"{solved(runs)}; {median(runs, 'steps'):g}" for runs in pooled)])
    page.fill("svd", pages.table(rows))

    figure, axes = plt.subplots(1, len(results), figsize=(9, 3.2), layout="constrained", sharey=True, squeeze=False)
    for ax, (retraction, by_name) in zip(axes[0], results.items()):
        for (name, levels), style in zip(by_name.items(), STYLES):
            shares = [100 * np.mean([run["solved"] for run in runs]) for runs in levels]
            ax.semilogx(SVD_NOISE, shares, style, label=name.replace("`", ""))
        ax.set(title=retraction, xlabel="noise in the start", ylim=(0, 103))
    axes[0, 0].set_ylabel("% solved")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    page.save(figure, "newton-svd")


def spd_times(page, quick):
    """Figures 3 and 5."""
    compared = {"f1": paper.SPD_RETRACTIONS[:2], "f2": paper.SPD_RETRACTIONS}
    if quick:
        compared = {"f1": ["exp"], "f2": ["linear"]}

    def measure():
        results = {function: {f"`{r}`": [] for r in retractions} for function, retractions in compared.items()}
        for p0 in paper.spd_starts([10])[1:] if quick else paper.spd_starts(SPD_SIZES):
            for function, retractions in compared.items():
                for r in retractions:
                    instance = paper.spd_instance(function, p0, r)
                    results[function][f"`{r}`"].append(run(instance, paper.spd_solver(function)))
        return results

    results = page.results("spd-times", measure)
    rows = {f"{function}, {name}": runs for function, by_name in results.items() for name, runs in by_name.items()}
    page.fill("spd-times", summary(rows, "Function, retraction"))
    page.save(
        profiles({f"Algorithm 2 on {f}": by_name for f, by_name in results.items()}, "seconds"), "newton-spd-times"
    )


def spd_robustness(page, quick):
    """Figure 4."""
    retractions = ["linear"] if quick else ["exp", "quadratic", "linear"]
    solvers = {
        "algorithm 2": paper.spd_solver("f1"),
        "algorithm 3": paper.spd_solver("f1", 0.9999),
        "algorithm 3, `gradient_step=1`": paper.spd_solver("f1", 0.9999, gradient_step=1.0),
    }

    def measure():
        starts = paper.spectra_of(paper.spd_starts([10] if quick else SPD_SIZES))
        runs = lambda r, solver: [run(paper.spd_instance("f1", p0, r), solver) for p0 in starts]
        return {r: {name: runs(r, solver) for name, solver in solvers.items()} for r in retractions}

    results = page.results("spd-robustness", measure)
    rows = {f"`{r}`, {name}": runs for r, by_name in results.items() for name, runs in by_name.items()}
    page.fill("spd-robustness", summary(rows, "Retraction, method", timed=False))
    page.save(profiles(results, "evaluations"), "newton-spd-robustness")


EXPERIMENTS = {f.__name__: f for f in (rotation, rayleigh, svd, spd_times, spd_robustness)}


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.newton_paper", description=__doc__)
    parser.add_argument("--only", choices=EXPERIMENTS, nargs="+", default=EXPERIMENTS, help="some experiments")
    options = pages.parse_options(parser)
    jax.config.update("jax_enable_x64", True)
    for name in options.only:
        EXPERIMENTS[name](pages.Page("newton-paper", options), options.quick)


if __name__ == "__main__":
    main()
