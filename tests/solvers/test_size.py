"""The time to compile a solve follows the size of its program, so that must not grow unnoticed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import riemax as rx
from riemax._jax.compaction import _in_lockstep
from tests.optim.support import equations

marked = lambda x: jnp.sum(jnp.arctan(x))  # Nothing else has this function, so it counts the copies of the cost.
SOLVES = {  # With the most equations, and the most copies of the cost.
    "given tolerance": (lambda x: rx.minimize(marked, rx.Stiefel(90, 4), x, atol=1e-6), 1600, 4),
    "default": (lambda x: rx.minimize(marked, rx.Stiefel(90, 4), x), 3900, 10),
    "least squares": (lambda x: rx.least_squares(jnp.arctan, rx.Euclidean(3), x[0, :3]), 2500, 12),
    "inequalities": (lambda x: rx.minimize(marked, rx.Sphere(4), x[0], inequalities=jnp.negative), 7800, 19),
}


@pytest.mark.parametrize("name", SOLVES)
def test_the_program_of_a_solve_stays_small(name, monkeypatch):
    solve, most_equations, most_copies = SOLVES[name]
    monkeypatch.setattr("riemax._jax.compaction._loop.bind", _in_lockstep)  # As a plain loop, it can be read.
    jax.clear_caches()
    names = [equation.primitive.name for equation in equations(jax.make_jaxpr(solve)(np.eye(90, 4)).jaxpr)]
    assert len(names) <= most_equations
    assert 0 < names.count("atan") <= most_copies
