"""Row J: many small problems with constraints, each a nonnegative principal component."""

import functools

import jax.numpy as jnp
import numpy as np
import scipy.optimize

import riemax as rx
from benchmarks.timing import Line, race


def covariances(count, n):
    """Of a nonnegative factor on half the features, and noise. About a quarter of the bounds are active."""
    rng = np.random.default_rng(0)
    factor = rng.uniform(0.5, 1, (count, 1, n)) * (np.arange(n) < n // 2)
    samples = rng.normal(size=(count, 4 * n, 1)) * factor + rng.normal(size=(count, 4 * n, n))
    return samples.transpose(0, 2, 1) @ samples / (4 * n)


def solve(a):
    start = jnp.full(len(a), len(a) ** -0.5)
    return rx.minimize(lambda x: -x @ a @ x, rx.Sphere(len(a)), start, inequalities=lambda x: -x)


def by_slsqp(a):
    n = len(a)
    unit_norm = {"type": "eq", "fun": lambda x: x @ x - 1, "jac": lambda x: 2 * x}
    cost = lambda x: (-x @ (ax := a @ x), -2 * ax)
    settings = {"jac": True, "method": "SLSQP", "bounds": [(0, None)] * n, "constraints": unit_norm, "tol": 1e-12}
    x = scipy.optimize.minimize(cost, np.full(n, n**-0.5), **settings).x
    return -x @ a @ x / (x @ x)  # It may end a little off the sphere.


def row_j(quick):
    count, sizes, turns = (4, [6], 1) if quick else (256, [10, 30, 100], 5)
    for n in sizes:
        data = covariances(count, n)
        calls = {
            "riemax": functools.partial(rx.batched(solve), jnp.asarray(data)),
            "SciPy": lambda data=data: [by_slsqp(a) for a in data],
        }
        ours, theirs = race(calls, turns).values()
        assert ours.answer.success.all() and ours.answer.violation.max() < 1e-13
        np.testing.assert_allclose(ours.answer.value, theirs.answer, rtol=1e-8)
        yield Line(f"{count} of n = {n}, with bounds", ours.seconds, ours.first, "SciPy SLSQP", theirs.seconds)
