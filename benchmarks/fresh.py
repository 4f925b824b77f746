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


SOLVES = (
    COMMON
    + """
import jax.numpy as jnp
from benchmarks import problems
rng = np.random.default_rng(0)
a, frame = jax.device_put((problems.symmetric(rng, 1, 90)[0], np.linalg.qr(rng.normal(size=(90, 4)))[0]))
cost = lambda x, a: jnp.sum(x * (a @ x) * np.arange(1.0, 5))
penalised = lambda x, a: cost(x, a) + 100 * jnp.sum((x.T @ x - np.eye(4)) ** 2)
t = np.linspace(0, 2, 30)
y, ones = jax.device_put((3 * np.exp(-t / 2) + 1 + rng.normal(size=30) / 100, np.ones(3)))
residual = lambda p, y: p[0] * jnp.exp(-p[1] * t) + p[2] - y
small, unit = jax.device_put((problems.symmetric(rng, 1, 20)[0], np.ones(20) / 20**0.5))
"""
)
LBFGS = "Optimistix L-BFGS", "minimise(penalised, optimistix.LBFGS(1e-8, 1e-8), frame, a, throw=False)"
FIRST_SOLVES = {
    "`minimize`, Stiefel 90 by 4": ("minimize(cost, rx.Stiefel(90, 4), frame, (a,))", *LBFGS),
    "`least_squares`, three unknowns": (
        "least_squares(residual, rx.Euclidean(3), ones, (y,))",
        "Optimistix Levenberg-Marquardt",
        "least_squares(residual, optimistix.LevenbergMarquardt(1e-8, 1e-8), ones, y)",
    ),
    "`minimize` with 20 inequalities": (
        "minimize(lambda x: x @ small @ x, rx.Sphere(20), unit, inequalities=jnp.negative)",
        *LBFGS,
    ),
}
# Ten versions of a cost, as in a notebook: each changes a size, a constant or a term of the last.
EDITS = (
    COMMON
    + """
import jax.numpy as jnp
from benchmarks import problems
edits = [(20, 1.0, 2), (20, 0.5, 2), (30, 0.5, 2), (30, 0.5, 4), (30, 0.1, 4), (40, 0.1, 4), (40, 0.1, 6), (40, 2.0, 6),
         (50, 2.0, 6), (50, 0.3, 6)]
def version(n, weight, power):
    a = problems.symmetric(np.random.default_rng(n), 1, n)[0]
    return lambda x: x @ a @ x + weight * jnp.sum(x**power), np.ones(n) / n**0.5
def ours(n, *others):
    cost, x = version(n, *others)
    assert rx.minimize(cost, rx.Sphere(n), x).success
def theirs(n, *others):
    (cost, x), sphere = version(n, *others), pymanopt.manifolds.Sphere(n)
    problem = pymanopt.Problem(sphere, pymanopt.function.jax(sphere)(cost))
    pymanopt.optimizers.TrustRegions(verbosity=0).run(problem, initial_point=x)
"""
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
        "`minimize`, a sphere": "rx.minimize(cost, rx.Sphere(20), x, (a,))",
        "`btrs`, dense": "rx.btrs(a, x)",
        "`btrs`, Lanczos": "rx.btrs(a, x, method=rx.subproblem.Lanczos())",
    }
    for name, call in list(calls.items())[: 1 if quick else None]:
        ours = first(SMALL, f"assert {call}.success")
        yield Line(f"first {name}", ours, ours, "Optimistix BFGS", theirs)
    if quick:
        return

    for name, (call, peer, their_call) in FIRST_SOLVES.items():
        ours = first(SOLVES, f"assert rx.{call}.success")
        their_code = SOLVES + "import optimistix", f"optimistix.{their_call}.value.block_until_ready()"
        yield Line(f"first {name}", ours, ours, peer, first(*their_code) if installed("optimistix") else None)
    ours = first(EDITS, "[ours(*edit) for edit in edits]")
    theirs = first(EDITS + "import pymanopt", "[theirs(*edit) for edit in edits]") if installed("pymanopt") else None
    yield Line("ten edits of a cost", ours, ours, "Pymanopt with JAX", theirs)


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
