"""Row I: many small fits, each of a Gaussian peak on a constant."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import riemax as rx
from benchmarks.peak import seconds_for
from benchmarks.timing import Line, race

TIMES, START = np.linspace(-3, 3, 60), np.array([2, 0, 0.7, 0.2])
SAMPLE = 1000  # Of the fits, for SciPy's loop.
# In one evaluation at one time: an exponential, the Jacobian's row, and its share of a QR factorisation.
OPERATIONS = 30 + 10 + 32


def residual(p, y, xp=jnp):
    height, center, width, level = p
    return height * xp.exp(-(((TIMES - center) / width) ** 2) / 2) + level - y


def jacobian(p, y, xp):
    z = (TIMES - p[1]) / p[2]
    bell = np.exp(-z * z / 2)
    slope = p[0] * bell * z / p[2]
    return np.stack([bell, slope, slope * z, np.ones_like(z)], axis=1)


def peaks(count):
    rng = np.random.default_rng(0)
    truth = [rng.uniform(low, high, (count, 1)) for low, high in [(1, 3), (-1, 1), (0.4, 1), (0, 0.5)]]
    return residual(truth, 0, np) + 0.05 * rng.normal(size=(count, len(TIMES)))


def fit(y, **options):
    return rx.least_squares(residual, rx.Euclidean(4), START, (y,), **options)


def by_scipy(data):
    return [scipy.optimize.least_squares(residual, START, jacobian, method="lm", args=(y, np)).cost for y in data]


def row_i(quick):
    count, turns = (20, 1) if quick else (10_000, 5)
    data = peaks(count)
    on_device, sample = jnp.asarray(data), data[:SAMPLE]
    maps = {"`batched`": rx.batched(fit), "`vmap`": jax.jit(jax.vmap(fit))}
    calls = {name: functools.partial(mapped, on_device) for name, mapped in maps.items()}
    times = race(calls | {"SciPy": lambda: by_scipy(sample)}, turns, compiled=maps)
    theirs = times.pop("SciPy")
    for name, ours in times.items():
        assert ours.answer.success.all()
        np.testing.assert_allclose(ours.answer.value[:SAMPLE], theirs.answer, rtol=1e-6)
        limit = seconds_for(operations=int(ours.answer.steps.sum()) * len(TIMES) * OPERATIONS)
        loop_seconds = theirs.seconds * count / len(sample)
        yield Line(f"{count:,} peaks, by {name}", ours.seconds, ours.first, "SciPy `lm`", loop_seconds, limit)
    if quick:
        return

    # Steps of a fixed size never end by themselves, so each instance takes as many as it is allowed.
    solver = rx.GaussNewton(rx.FixedStep(1e-3))
    solve = functools.partial(rx.batched(lambda y, most: fit(y, solver=solver, atol=0, max_steps=most)), on_device)
    steps = np.full(count, 10)
    calls = {"riemax": lambda: solve(np.r_[1000, steps[1:]]), "even": lambda: solve(steps)}
    ours, even = race(calls, turns).values()
    assert ours.answer.steps.max() == 1000 and even.answer.steps.min() == 10
    yield Line("ten steps each, but 1,000 for one", ours.seconds, ours.first, "without that one", even.seconds)
