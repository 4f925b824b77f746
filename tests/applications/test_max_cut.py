import itertools

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from riemax.applications import max_cut


def cut_weight(w, sides):
    return (w.sum() - sides @ (w @ sides)) / 4


@pytest.mark.delicate
def test_a_float32_batch_against_enumeration():
    ring = np.roll(np.eye(9), 1, axis=0)
    signed = np.triu(np.random.default_rng(0).standard_normal((9, 9)))
    graphs = np.stack([w + w.T for w in (ring, signed, 0 * ring)]).astype("float32")
    solve = jax.jit(jax.vmap(lambda w, steps: max_cut(w, max_steps=steps), (0, None)))
    found, hurried = solve(graphs, 100), solve(graphs, 1)
    best = [max(cut_weight(w, np.array(s)) for s in itertools.product([-1, 1], repeat=9)) for w in graphs]
    assert found.success.all() and found.bound.dtype == "float32"
    assert_allclose(found.weight, best, rtol=1e-5)
    assert_allclose(found.bound[0], 4.5 * (1 + np.cos(np.pi / 9)), rtol=1e-5)
    assert not hurried.success[:2].any() and (hurried.bound >= found.bound).all()


@pytest.mark.parametrize(
    ("name", "published"),
    [
        ("G1", "12083.2"),
        pytest.param("G11", "629.165", marks=pytest.mark.slow),
        pytest.param("G43", "7032.22", marks=pytest.mark.slow),
    ],
)
def test_gset_bounds_to_six_digits(data, name, published):
    path = data / "graphs" / f"{name}.txt"
    n, (i, j, weights) = np.loadtxt(path, int, max_rows=1)[0], np.loadtxt(path, int, skiprows=1).T
    w = scipy.sparse.coo_array((weights, (i - 1, j - 1)), (n, n))
    found = max_cut(w + w.T, rank=8 if name == "G11" else 16, rtol=1e-8)
    assert found.success and f"{found.bound:.6g}" == f"{found.bound - found.gap:.6g}" == published
    assert 0.8 * found.bound < found.weight == cut_weight(w + w.T, np.asarray(found.sides)) < found.bound


@pytest.mark.parametrize("tie", [1e3, 1e7, 1e13])
def test_a_huge_weight_does_not_set_the_scale_of_the_gap(tie, dtype):
    """It ties two vertices of a ring together, which leaves a ring of nine."""
    w = np.roll(np.eye(10), 1, axis=0)
    w[1, 0] = -tie
    found, best = max_cut((w + w.T).astype(dtype)), 4.5 * (1 + np.cos(np.pi / 9))
    assert found.bound >= best and (found.success or tie * np.finfo(dtype).eps > 1e-8)
    assert not found.success or found.bound <= 1.005 * best


def test_weights_whose_squares_overflow():
    found = max_cut(np.float32(1e20 * (1 - np.eye(4))), max_steps=0)
    assert not found.success and 4e20 <= found.bound < np.inf
