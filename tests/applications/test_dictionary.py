import jax
import numpy as np
from numpy.testing import assert_allclose

from benchmarks.applications import planted_dictionary
from riemax.applications import learn_dictionary


def test_recovers_a_planted_overcomplete_dictionary():
    atoms, x = planted_dictionary(0)
    x = 100 * x
    found = jax.jit(learn_dictionary, static_argnums=1)(x.astype("float32"), 16)
    assert found.success and found.atoms.dtype == found.codes.dtype == "float32"
    assert abs(atoms.T @ found.atoms).max(axis=1).min() > 0.99

    # The codes meet the lasso's optimality conditions.
    weight = 0.1 * np.linalg.norm(x) / 400**0.5
    pull, used = (x - found.codes @ found.atoms.T) @ found.atoms / weight, found.codes != 0
    assert used.sum(axis=1).mean() < 3
    assert abs(pull).max() < 1.01
    assert_allclose(pull[used], np.sign(found.codes[used]), atol=0.01)
