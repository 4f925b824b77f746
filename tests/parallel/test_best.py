from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import riemax as rx
from riemax import Status


def test_finds_the_global_minimum_among_local_ones(devices):
    """Every coordinate axis is a local minimum of -sum(w x^4), with the value -w."""
    weights = np.array([1.0, 2.0, 5.0, 3.0])
    starts = np.eye(4)[[0, 1, 3, 0, 2, 1, 2]] + 0.05
    starts /= np.linalg.norm(starts, axis=1, keepdims=True)
    starts[6] *= 10  # Off the sphere, and so lower than any point on it.
    solve = lambda x0, w: rx.minimize(lambda x: -jnp.sum(w * x**4), rx.Sphere(4), x0)
    sol = rx.best_of(solve, devices=devices)(starts, weights)
    assert sol.success
    np.testing.assert_allclose(sol.value, -5, rtol=1e-14)
    np.testing.assert_allclose(abs(sol.x), [0, 0, 1, 0], atol=1e-9)


class Outcome(NamedTuple):
    value: float
    status: int
    label: int


@pytest.mark.quick
def test_choice(devices):
    choose = rx.best_of(lambda outcome: outcome, devices=devices)
    for values, statuses, expected in [
        ([np.nan, -np.inf, 2, 1], [Status.NON_FINITE, Status.NON_FINITE, Status.CONVERGED, Status.MAX_STEPS], 3),
        ([1, 1 + 1e-15, 2, 0], [Status.STALLED, Status.CONVERGED, Status.CONVERGED, Status.INVALID_INPUT], 1),
        ([np.nan] * 4, [Status.NON_FINITE] * 4, 0),
    ]:
        best = choose(Outcome(np.array(values, float), np.array(statuses), np.arange(4)))
        assert best.label == expected and best.status == statuses[expected]


def test_bad_input():
    with pytest.raises(TypeError, match="result with a value and a status"):
        rx.best_of(lambda x: x)(np.ones(4))
    with pytest.raises(ValueError, match="at least one start"):
        rx.best_of(lambda x: Outcome(x, 0, 0))(np.ones(0))


def test_takes_the_outcome_of_an_application():
    a = np.diag([3.0, 1.0, 2.0])
    keys = jax.random.split(jax.random.key(0), 3)
    found = rx.best_of(lambda key: rx.applications.eigenpairs(a, key=key))(keys)
    assert found.success
    np.testing.assert_allclose(found.values, [1])


@pytest.mark.slow
def test_a_point_that_breaks_the_constraints_does_not_win():
    solve = lambda x0: rx.minimize(lambda x: (x - 1) ** 2, rx.Euclidean(1), x0, equalities=lambda x: x**3 - 3 * x + 3)
    best = rx.best_of(solve)(np.array([[-3], [-2], [1.5], [2]]))
    assert best.success
    np.testing.assert_allclose(best.x, min(np.roots([1, 0, -3, 3]).real))
