import jax
import numpy as np
import pytest

import riemax as rx
from benchmarks.applications import recover
from riemax.applications import complete_matrix

SPECTRA = {
    "level": np.ones,
    "graded": lambda rank: np.geomspace(1, 1e-3, rank),
    "one large": lambda rank: np.r_[1, np.full(rank - 1, 1e-3)],
    "one small": lambda rank: np.r_[np.ones(rank - 1), 1e-3],
}


def planted(seed, shape, spectrum):
    """A matrix, and the places of four times as many entries as it has degrees of freedom."""
    rng, (m, n), rank = np.random.default_rng(seed), shape, len(spectrum)
    matrix = (rng.standard_normal((m, rank)) * spectrum) @ rng.standard_normal((rank, n))
    return matrix, *np.divmod(rng.choice(m * n, 4 * rank * (m + n - rank), replace=False), n)


def relative_error(fit, matrix):
    return np.linalg.norm((fit.u * fit.s) @ fit.v.T - matrix) / np.linalg.norm(matrix)


@pytest.mark.parametrize("condition", [1, 10, 100, 1000])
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


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "rank"), [((200, 200), 2), ((300, 120), 4), ((100, 250), 10)])
def test_recovers_any_spectrum(shape, rank, dtype):
    for seed, (name, spectrum) in enumerate(SPECTRA.items()):
        matrix, rows, columns = planted(seed, shape, spectrum(rank))
        fit = complete_matrix(rows, columns, matrix[rows, columns].astype(dtype), shape, rank)
        assert fit.success and fit.s.dtype == dtype, name
        assert relative_error(fit, matrix) < 1000 * np.finfo(dtype).eps, name


@pytest.mark.slow
def test_the_error_is_below_the_noise():
    matrix, rows, columns = planted(0, (200, 150), np.geomspace(1, 0.01, 4))
    noise = 1e-3 * np.random.default_rng(1).standard_normal(matrix.shape)
    fit = complete_matrix(rows, columns, (matrix + noise)[rows, columns], matrix.shape, 4)
    assert fit.success and relative_error(fit, matrix) < np.linalg.norm(noise) / np.linalg.norm(matrix)


@pytest.mark.slow
def test_a_batch_with_another_solver():
    problems = [planted(seed, (120, 100), spectrum(3)) for seed, spectrum in enumerate(SPECTRA.values())]
    matrices, rows, columns = map(np.stack, zip(*problems))

    def solve(matrix, rows, columns):
        return complete_matrix(rows, columns, matrix[rows, columns], matrix.shape, 3, solver=rx.TrustRegions())

    fits = jax.jit(jax.vmap(solve))(matrices, rows, columns)
    assert fits.success.all()
    np.testing.assert_allclose((fits.u * fits.s[:, None]) @ fits.v.mT, matrices, atol=1e-8)
