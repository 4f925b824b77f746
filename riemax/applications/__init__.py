"""Ready-made problems, written on the public interface: call them, or read them.

The one private part that they use is `_linalg.direct`, for sparse factorisations.

Each returns a pytree whose `success` says whether the answer can be trusted, and whose `result` is
the solve behind it. Keywords that a function does not name go to that solve: `solver` or `rtol` to
`rx.minimize`, `tol` to `rx.trs`.
"""

from riemax.applications._completion import complete_matrix
from riemax.applications._denoise import denoise
from riemax.applications._dictionary import learn_dictionary
from riemax.applications._eigen import eigenpairs, truncated_svd
from riemax.applications._least_squares import constrained_least_squares
from riemax.applications._max_cut import max_cut
from riemax.applications._mean import frechet_mean
from riemax.applications._mixture import gaussian_mixture
from riemax.applications._pca import pca, robust_pca, sparse_pca
from riemax.applications._poses.solve import optimize_poses
from riemax.applications._synchronization import synchronize_rotations

__all__ = [
    "complete_matrix",
    "constrained_least_squares",
    "denoise",
    "eigenpairs",
    "frechet_mean",
    "gaussian_mixture",
    "learn_dictionary",
    "max_cut",
    "optimize_poses",
    "pca",
    "robust_pca",
    "sparse_pca",
    "synchronize_rotations",
    "truncated_svd",
]
