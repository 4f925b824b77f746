import jax
import numpy as np
from numpy.testing import assert_allclose

from riemax.applications import learn_dictionary


def test_recovers_a_planted_overcomplete_dictionary():
    rng = np.random.default_rng(0)
    atoms = rng.standard_normal((12, 16))
    atoms /= np.linalg.norm(atoms, axis=0)
    codes = rng.permuted(rng.standard_normal((400, 16)) * (np.arange(16) < 2), axis=1)
    x = 100 * codes @ atoms.T
    found = jax.jit(learn_dictionary, static_argnums=1)(x.astype("float32"), 16)
    assert found.success and found.atoms.dtype == found.codes.dtype == "float32"
    assert abs(atoms.T @ found.atoms).max(axis=1).min() > 0.99

    # The codes meet the lasso's optimality conditions.
    weight = 0.1 * np.linalg.norm(x) / 400**0.5
    pull, used = (x - found.codes @ found.atoms.T) @ found.atoms / weight, found.codes != 0
    assert used.sum(axis=1).mean() < 3
    assert abs(pull).max() < 1.01
    assert_allclose(pull[used], np.sign(found.codes[used]), atol=0.01)
