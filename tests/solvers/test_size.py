"""The time to compile a solve follows the size of its program, so that must not grow unnoticed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import riemax as rx
from tests.optim.support import equations

marked = lambda x: jnp.sum(jnp.arctan(x))  # Nothing else has this function, so it counts the copies of the cost.
SOLVES = {
    "given tolerance": (lambda x: rx.minimize(marked, rx.Stiefel(90, 4), x, atol=1e-6), 1, 1),
    "default": (lambda x: rx.minimize(marked, rx.Stiefel(90, 4), x), 1, 1),
    "least squares": (lambda x: rx.least_squares(jnp.arctan, rx.Euclidean(3), x[0, :3]), 1, 1),
    "inequalities": (lambda x: rx.minimize(marked, rx.Sphere(4), x[0], inequalities=jnp.negative), 1, 1),
}


@pytest.mark.parametrize("name", SOLVES)
def test_the_program_of_a_solve_stays_small(name):
    solve, most_equations, most_copies = SOLVES[name]
    names = [equation.primitive.name for equation in equations(jax.make_jaxpr(solve)(np.eye(90, 4)).jaxpr)]
    assert (len(names), names.count("atan")) == (0, 0)
    assert len(names) <= most_equations
    assert 0 < names.count("atan") <= most_copies
