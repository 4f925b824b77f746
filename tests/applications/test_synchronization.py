import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from riemax.applications import synchronize_rotations


def test_a_float32_ring_spreads_its_error_evenly():
    n, error = 8, 1.0
    turn = lambda t: np.moveaxis([[np.cos(t), -np.sin(t)], [np.sin(t), np.cos(t)]], -1, 0).astype("float32")
    edges = np.stack([np.arange(n), (np.arange(n) + 1) % n], axis=1)
    measurements = turn(np.full(n, (2 * np.pi + error) / n))
    solve = jax.jit(lambda e, steps: synchronize_rotations(e, measurements, n, weights=[3] * n, max_steps=steps))
    found, hurried, optimum = solve(edges, 100), solve(edges, 1), 3 * 4 * n * (1 - np.cos(error / n))
    assert found.success and found.rotations.dtype == "float32"
    assert_allclose(found.rotations, turn(2 * np.pi * np.arange(n) / n), atol=1e-3)
    assert_allclose(found.value, optimum, rtol=1e-4)
    assert not hurried.success and hurried.value - hurried.gap <= optimum
    assert not solve(edges - 1, 100).success


@pytest.mark.parametrize("name", ["smallGrid3D", pytest.param("sphere2500", marks=pytest.mark.slow)])
def test_pose_graphs_are_certified(data, name):
    lines = (data / "poses" / f"{name}.g2o").read_text().splitlines()
    table = np.array([line.split()[1:10] for line in lines if line.startswith("EDGE")], float)
    edges, measurements = table[:, :2].astype(int), Rotation.from_quat(table[:, 5:]).as_matrix()
    n = int(edges.max()) + 1
    found = synchronize_rotations(edges, measurements, n)
    assert found.success and 0 <= found.gap < 1e-5 * found.value
    assert_allclose(np.linalg.det(found.rotations), 1)

    # The certificate again, by SciPy: the slack matrix has no negative pivot.
    blocks = np.stack([measurements.mT, np.broadcast_to(-np.eye(3), measurements.shape)], axis=1).reshape(-1, 3, 3)
    incidence = scipy.sparse.bsr_array((blocks, edges.ravel(), np.arange(0, edges.size + 1, 2)))
    laplacian, y = incidence.T @ incidence, np.asarray(found.rotations).mT
    assert_allclose(found.value, np.sum((incidence @ y.reshape(-1, 3)) ** 2))
    multipliers = (laplacian @ y.reshape(-1, 3)).reshape(-1, 3, 3) @ y.mT
    slack = laplacian - scipy.sparse.block_diag((multipliers + multipliers.mT) / 2 - 1e-9 * np.eye(3))
    factors = scipy.sparse.linalg.splu(slack.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
    assert np.array_equal(factors.perm_r, factors.perm_c) and factors.U.diagonal().min() > 0


@pytest.mark.parametrize(("heavy", "error"), [(1, 0), (1, 0.03), (1e6, 1), (1e13, 1)])
@pytest.mark.slow_for("float64")
def test_a_huge_weight_does_not_set_the_scale_of_the_gap(heavy, error, dtype):
    angles, edges = np.full(8, (2 * np.pi + error) / 8), np.c_[np.arange(8), np.arange(1, 9) % 8]
    turns = Rotation.from_rotvec(angles[:, None] * [0, 0, 1]).as_matrix()[:, :2, :2].astype(dtype)
    found, sharing = synchronize_rotations(edges, turns, 8, weights=[heavy] + [1] * 7), 8 - (heavy > 1)
    best = 4 * sharing * (1 - np.cos(error / sharing))
    assert found.value - found.gap <= best + 1e-6 and (found.success or heavy > 1)
    assert not found.success or found.value <= 1.005 * best + 1e-9
