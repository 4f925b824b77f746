import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.applications import planted_dictionary
from riemax.applications import learn_dictionary


def worst_match(atoms, found):
    """The least cosine between a planted atom and the learned one that is most like it."""
    return abs(atoms.mT @ found.atoms).max(axis=-1).min()


@pytest.mark.parametrize("seed", [0, 4, 6])
def test_recovers_a_planted_overcomplete_dictionary(seed):
    atoms, x = planted_dictionary(seed)
    x = 100 * x
    found = jax.jit(learn_dictionary, static_argnums=1)(x.astype("float32"), 16)
    assert found.success and found.atoms.dtype == found.codes.dtype == "float32"
    assert worst_match(atoms, found) > 0.99

    # The codes meet the lasso's optimality conditions.
    weight = 0.1 * np.linalg.norm(x) / 400**0.5
    pull, used = (x - found.codes @ found.atoms.T) @ found.atoms / weight, found.codes != 0
    assert used.sum(axis=1).mean() < 3
    assert abs(pull).max() < 1.01
    assert_allclose(pull[used], np.sign(found.codes[used]), atol=0.01)


@pytest.mark.slow
def test_recovers_every_atom_of_every_problem(dtype):
    for seed in range(30):
        atoms, x = planted_dictionary(seed)
        found = learn_dictionary(x.astype(dtype), 16)
        assert found.success and worst_match(atoms, found) > 0.99, seed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("features", "k", "samples", "nonzeros"), [(16, 32, 600, 1), (20, 30, 800, 3), (20, 8, 200, 2)]
)
def test_a_noisy_batch_of_another_shape(features, k, samples, nonzeros):
    problems = [planted_dictionary(seed, features, k, samples, nonzeros) for seed in range(3)]
    atoms, x = map(np.stack, zip(*problems))
    x += 0.02 * np.random.default_rng(0).standard_normal(x.shape)
    found = jax.jit(jax.vmap(lambda x: learn_dictionary(x, k)))(x)
    assert found.success.all() and worst_match(atoms, found) > 0.99


@pytest.mark.slow
def test_atoms_that_no_sample_needs_stay_unit_vectors():
    for x in (np.zeros((5, 3)), np.ones((5, 3))):
        found = learn_dictionary(x, 4)
        assert found.success
        assert_allclose(np.linalg.norm(found.atoms, axis=0), 1)
        assert_allclose(found.codes @ found.atoms.T, 0.9 * x, atol=1e-4)  # The penalty takes a tenth.
