import jax
import numpy as np
import pytest

from benchmarks.applications import recover
from riemax.applications import complete_matrix


@pytest.mark.parametrize("condition", [pytest.param(1, marks=pytest.mark.slow), 10])
def test_recovers_unseen_entries_from_four_times_the_degrees_of_freedom(condition):
    fit, error = recover(300, condition)
    assert fit.success and error < 1e-6 and fit.misfit < 1e-6
    assert np.isnan(fit.predict(300, 0))


def test_float32():
    rng = np.random.default_rng(0)
    matrix = (1e4 * rng.standard_normal((60, 2)) @ rng.standard_normal((2, 40))).astype("float32")
    rows, columns = np.nonzero(rng.random(matrix.shape) < 0.4)
    solve = lambda rows, values: complete_matrix(rows, columns, values, (60, 40), 2, max_steps=100)
    fit = solve(rows, matrix[rows, columns])
    assert fit.success and fit.s.dtype == "float32"
    assert np.linalg.norm((fit.u * fit.s) @ fit.v.T - matrix) < 1e-4 * np.linalg.norm(matrix)
    assert jax.eval_shape(solve, rows, matrix[rows, columns]).s.shape == (2,)
    assert solve(rows, rng.standard_normal(len(rows), "float32")).misfit > 0.5
