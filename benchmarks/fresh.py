"""What needs a fresh process: imports, first calls, and peak memory at ten times the size."""

import compileall
import json
import statistics
import subprocess
import sys

import riemax
from benchmarks.timing import Line, installed, show

SCRIPT = """
import json, pathlib, re, time
{setup}
times = []
for _ in range({calls}):
    start = time.perf_counter()
    {call}
    times.append(time.perf_counter() - start)
# Unlike getrusage, Linux's own count leaves out the peak of the parent process.
status = pathlib.Path("/proc/self/status")
peak = 1024 * float(re.search(r"VmHWM:(.*)kB", status.read_text())[1] if status.exists() else "nan")
print(json.dumps([times, peak, int({work})]))
"""
COMMON = "import jax, numpy as np; jax.config.update('jax_enable_x64', True); import riemax as rx\n"
SMALL = COMMON + (
    "a = jax.numpy.diag(jax.numpy.arange(1.0, 21)); x = jax.numpy.ones(20) / 20**0.5\n"
    "cost = lambda x, a: x @ a @ x / 2 + x.sum()\n"
)


def run(setup, call, calls=1, work=0):
    script = SCRIPT.format(setup=setup, call=call, calls=calls, work=work)
    return json.loads(subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()[-1])


def first_calls(quick):
    first = lambda *code: statistics.median(run(*code)[0][0] for _ in range(1 if quick else 3))
    compileall.compile_dir(riemax.__path__[0], quiet=2)  # As pip has done for the peers.
    theirs, added = first("", "import optax"), first("import optax", "import riemax")
    total = theirs + added
    yield Line("`import riemax`", total, total, "`import optax`", theirs, note=f"{show(added)} on top of optax")

    bfgs = "optimistix.minimise(cost, optimistix.BFGS(1e-8, 1e-8), x, a).value.block_until_ready()"
    theirs = first(SMALL + "import optimistix", bfgs) if installed("optimistix") else None
    calls = {
        "`minimize`": "rx.minimize(cost, rx.Sphere(20), x, (a,))",
        "`btrs`, dense": "rx.btrs(a, x)",
        "`btrs`, Lanczos": "rx.btrs(a, x, method=rx.subproblem.Lanczos())",
    }
    for name, call in list(calls.items())[: 1 if quick else None]:
        ours = first(SMALL, f"assert {call}.success")
        yield Line(f"first {name}", ours, ours, "Optimistix BFGS", theirs)


SCALED = {  # Set-up and call for a size, the work done, and two sizes that differ tenfold in the work of a step.
    "A, n = 32": (
        "p = problems.batch({}, 32); f, args = jax.jit(jax.vmap(rx.btrs)), jax.device_put((p.a, p.b))",
        "len(p.b)",
        (4096, 40960),
    ),
    "B, easy": (
        "p = problems.section_8({}, 0)[0]['easy']; f, args = rx.btrs, jax.device_put((p.a, p.b))",
        "len(p.b) ** 2 * sol.matvecs.item()",
        (2000, 6324),
    ),
    "C": (
        "p = problems.laplacian({}); f, args = rx.btrs, (rx.as_operator(p.a), jax.device_put(p.b))",
        "len(p.b) * sol.matvecs.item()",
        (500, 1581),
    ),
    "D, Grassmann": (
        "t = costs.grassmann({}, 5); f, args = lambda *a: rx.minimize(*a, atol=1e-6), t[1:5]",
        "len(t.x0) ** 2 * (sol.cost_evals + sol.hess_evals).item()",
        (1000, 3162),
    ),
    "E": (
        "solve = lambda a: rx.minimize(costs.weighted_form, rx.Stiefel(20, 3), np.eye(20, 3), (a,), atol=1e-6)\n"
        "f, args = rx.batched(solve), (jax.device_put(problems.symmetric(np.random.default_rng(0), {}, 20)),)",
        "(sol.cost_evals + sol.hess_evals).sum()",
        (256, 2560),
    ),
    "F": (
        "m = rx.Stiefel({}, 64); xs = [m.random_point(jax.random.key(0), 'float32')]\n"
        "f, args = training.by_jax(rx.optim.adam(1e-3, manifold=m), xs, [jax.numpy.sin(99 * xs[0])]), ()",
        "m.n",
        (1024, 10_240),
    ),
    "I": (
        "f, args = rx.batched(fits.fit), (jax.device_put(fits.peaks({})),)",
        "sol.steps.sum()",
        (10_000, 100_000),
    ),
}


def scaling(quick):
    for name, (setup, work, sizes) in list(SCALED.items())[: 1 if quick else None]:
        setup = COMMON + "from benchmarks import costs, fits, problems, training\n" + setup
        call = "sol = f(*args); assert m.contains(sol)" if name == "F" else "sol = f(*args); assert sol.success.all()"
        small, large = (run(setup.format(size // 256 if quick else size), call, 3, work) for size in sizes)
        memory = f"peak memory from {small[1] / 1e9:.2f} to {large[1] / 1e9:.2f} GB, with the input"
        note = f"from {show(min(small[0]))}, for {large[2] / small[2]:.1f} times the work; {memory}"
        yield Line(name, min(large[0]), large[0][0], "linear growth", min(small[0]) * large[2] / small[2], note=note)
