"""Rows D and E."""

import functools
import statistics

import jax
import jax.numpy as jnp
import numpy as np

import riemax as rx
from benchmarks import costs
from benchmarks.peak import seconds_for
from benchmarks.problems import symmetric
from benchmarks.timing import Line, installed, once, race, show

ATOL = 1e-6
GEOJAX_PATIENCE = 8  # Seconds.


def pymanopt_solvers(problem):
    if problem is None:
        return {}
    import pymanopt

    settings = {"verbosity": 0, "min_gradient_norm": ATOL, "max_iterations": 10_000, "max_cost_evaluations": 10**6}
    solvers = {"CG": pymanopt.optimizers.ConjugateGradient(min_step_size=1e-14, **settings)}
    if not isinstance(problem.manifold, pymanopt.manifolds.FixedRankEmbedded):  # It has no Hessian.
        solvers["trust regions"] = pymanopt.optimizers.TrustRegions(**settings)
    return solvers


def by_geojax(task):
    """Its trust regions, given compiled derivatives and a right Hessian."""
    from geojax import geometry, optimization

    name, shape = task.geojax
    compiled = lambda f: functools.partial(jax.jit(lambda args, *x: f(*x, *args)), task.args)
    functions = {
        "cost": compiled(task.cost),
        "grad": compiled(rx.grad(task.cost, task.manifold)),
        "rhess_vec": compiled(rx.hvp(task.cost, task.manifold)),
    }

    def solve(steps):
        solver = optimization.TrustRegions(tolgradnorm=ATOL, verbosity=0, maxiter=steps, maxtime=GEOJAX_PATIENCE)
        manifold = getattr(geometry, name)(size=shape if len(shape) > 1 else shape[0])
        return optimization.Minimize(M=manifold, x0=task.x0, solver=solver, **functions).solve()[2][-1].gradnorm

    solve(5)
    seconds, norm = once(functools.partial(solve, 1000))
    return seconds, "" if norm <= ATOL else f"it stopped at {norm:.0e}"


def row_d(quick):
    ratios = []
    for task in costs.tasks(quick):
        solvers = pymanopt_solvers(task.problem)
        calls = {
            name: functools.partial(s.run, task.problem, initial_point=task.their_x0) for name, s in solvers.items()
        }
        calls["riemax"] = functools.partial(rx.minimize, task.cost, task.manifold, task.x0, task.args, atol=ATOL)
        if task.cost in costs.TUNED:
            calls["tuned"] = functools.partial(rx.minimize, costs.TUNED[task.cost], *task[2:5], atol=ATOL)
        times = race(calls, 1 if quick else 5)
        ours, sol = times["riemax"], times["riemax"].answer
        assert sol.success
        line = functools.partial(Line, task.name, ours.seconds, ours.first)
        if not solvers:
            yield line("Pymanopt", None)
            continue
        reached = [name for name in solvers if times[name].answer.gradient_norm <= ATOL]
        best = min(reached or solvers, key=lambda name: times[name].seconds)
        theirs = times[best]
        assert sol.value <= theirs.answer.cost + 1e-6 * (1 + abs(sol.value))

        notes = [f"tuned: {show(times['tuned'].seconds)}"] if "tuned" in times else []
        note = "; ".join(notes + [f"it stopped at {theirs.answer.gradient_norm:.0e}"] * (not reached))
        limit = (each := seconds_for(**task.work)) and int(sol.cost_evals + sol.hess_evals) * each
        ratios.append((ours.seconds, ours.first, theirs.seconds))
        yield line(f"Pymanopt {best}", theirs.seconds, limit, note)
        if task.geojax and installed("geojax") and not quick:
            seconds, note = by_geojax(task)
            yield line("GeoJAX", seconds, note=note)
    if ratios:
        seconds, first, theirs = map(statistics.geometric_mean, zip(*ratios))
        yield Line("geometric mean", seconds, first, "Pymanopt", theirs)


def row_e(quick):
    count, (n, p) = 4 if quick else 256, (20, 3)
    manifold, weights = rx.Stiefel(n, p), np.arange(1.0, p + 1)
    a = symmetric(np.random.default_rng(0), count, n)
    x0 = jax.vmap(manifold.random_point)(jax.random.split(jax.random.key(0), count))
    solve = lambda cost: lambda x, a: rx.minimize(cost, manifold, x, (a,), atol=ATOL)
    problems = [costs.quadratic_problem(("Stiefel", n, p), matrix, weights) for matrix in a]
    loop = lambda solver: [solver.run(problem, initial_point=x) for problem, x in zip(problems, np.asarray(x0))]
    solvers = pymanopt_solvers(problems[0])
    calls = {name: functools.partial(loop, solver) for name, solver in solvers.items()}
    maps = {
        "`batched`": rx.batched(solve(costs.weighted_form)),
        "`batched`, tuned": rx.batched(solve(costs.tuned_weighted_form)),
        "`vmap`": jax.jit(jax.vmap(solve(costs.weighted_form))),
    }
    calls |= {name: functools.partial(mapped, x0, jnp.asarray(a)) for name, mapped in maps.items()}
    times = race(calls, 1 if quick else 5, compiled=maps)
    peer, theirs = min(
        ((f"Pymanopt {name}", times[name].seconds) for name in solvers), key=lambda p: p[1], default=("Pymanopt", None)
    )
    for name in maps:
        ours, sol = times[name], times[name].answer
        assert sol.success.all()
        np.testing.assert_allclose(sol.value, np.linalg.eigvalsh(a)[:, :p] @ weights[::-1], rtol=1e-9)
        limit = seconds_for(int(jnp.sum(sol.cost_evals + sol.hess_evals)) * 2 * n * p * (n + 3 * p))
        work = f"{count} Brockett, {n} by {p}, by {name}"
        yield Line(work, ours.seconds, ours.first, peer, theirs, limit)
