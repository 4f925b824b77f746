import jax
import numpy as np
import pytest

from benchmarks.completion import recover
from riemax.applications import complete_matrix


@pytest.mark.quick
def test_recovers_unseen_entries_from_four_times_the_degrees_of_freedom():
    fit, error = recover(400)
    assert fit.success and error < 1e-6 and fit.misfit < 1e-6
    assert np.isnan(fit.predict(400, 0))


def test_float32_under_jit():
    rng = np.random.default_rng(0)
    matrix = (1e4 * rng.standard_normal((60, 2)) @ rng.standard_normal((2, 40))).astype("float32")
    rows, columns = np.nonzero(rng.random(matrix.shape) < 0.4)
    solve = jax.jit(lambda rows, values: complete_matrix(rows, columns, values, (60, 40), 2))
    fit = solve(rows, matrix[rows, columns])
    assert fit.success and fit.s.dtype == "float32"
    assert np.linalg.norm((fit.u * fit.s) @ fit.v.T - matrix) < 1e-4 * np.linalg.norm(matrix)
    assert not solve(rows + 1, matrix[rows, columns]).success
    assert not solve(rows, np.where(rows == 0, np.nan, matrix[rows, columns])).success
    assert solve(rows, rng.standard_normal(len(rows), "float32")).misfit > 0.5
