import numpy as np
import pytest

import riemax as rx
from riemax import applications as apps

EYE, INDEX, ROTATIONS = np.eye(3), np.arange(3), np.eye(2)[None]

BAD_CALLS = {
    "A must be finite and symmetric": lambda: apps.eigenpairs(np.tri(3)),
    r"A must have shape \(2, 2\)": lambda: apps.eigenpairs(EYE[:2]),
    "A must be real": lambda: apps.eigenpairs(1j * EYE),
    "n, the size of A, is needed": lambda: apps.eigenpairs(lambda v: v),
    "A must map a vector": lambda: apps.eigenpairs(lambda v: v[1:], n=3),
    r"B must have shape \(3, 3\)": lambda: apps.eigenpairs(EYE, B=np.eye(2)),
    "k must lie between 1 and 3": lambda: apps.truncated_svd(EYE, 4),
    "A must be a dense or sparse matrix": lambda: apps.truncated_svd(lambda v: v, 1),
    "k must be an integer": lambda: apps.pca(EYE, 1.5),
    "X must be finite": lambda: apps.robust_pca(np.nan * EYE, 1),
    "X must be a non-empty array with 2 axes": lambda: apps.gaussian_mixture(INDEX, 1),
    "penalty must lie in": lambda: apps.learn_dictionary(EYE, 2, 0),
    "x0 must have the shapes": lambda: apps.gaussian_mixture(EYE, 1, x0=([1], EYE, EYE[None])),
    "rows must lie between 0 and 2": lambda: apps.complete_matrix(INDEX + 1, INDEX, INDEX, (3, 3), 1),
    "columns must hold integers": lambda: apps.complete_matrix(INDEX, INDEX / 1, INDEX, (3, 3), 1),
    "3 entries cannot determine": lambda: apps.complete_matrix(INDEX, INDEX, INDEX, (3, 3), 1),
    "points must stack": lambda: apps.frechet_mean(rx.Sphere(3), EYE[0]),
    "points must lie on": lambda: apps.frechet_mean(rx.Sphere(3), 2 * EYE),
    "weights must be at least 0": lambda: apps.frechet_mean(rx.Sphere(3), EYE, [1, -1, 1]),
    "no formula for `log`": lambda: apps.frechet_mean(rx.Elliptope(3, 3), EYE[None]),
    "W must be finite and symmetric": lambda: apps.max_cut(np.tri(3)),
    "edges must lie between 0 and 1": lambda: apps.synchronize_rotations([[1, 2]], ROTATIONS, 2),
    r"edges must have shape \(1, 2\)": lambda: apps.synchronize_rotations([0, 1], ROTATIONS, 2),
    r"b must have shape \(3,\)": lambda: apps.constrained_least_squares(EYE, [1, 2], 1),
}


@pytest.mark.parametrize("message", BAD_CALLS)
def test_bad_input_is_named(message):
    with pytest.raises((TypeError, ValueError, NotImplementedError), match=message):
        BAD_CALLS[message]()
