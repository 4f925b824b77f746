"""Numerical linear algebra. It takes arrays and products, and knows no manifold, solver or status.

- `operators`: one type for dense, sparse and matrix-free matrices, on `sparse`, `quadratic_form`
  and the modules `*_product`. `as_operator` makes them.
- `forms`: quadratic forms and products in a user's function.
- `matrix`, `frames`, `orthonormal`, `svd`, `small_spectra`, `matrix_functions`, `pencil`: small
  dense matrices.
- `direct`: sparse factorisations, on the host.
- `krylov`: Lanczos's method and conjugate gradients.
- `trust_region`: the minimiser of a quadratic on the unit sphere or ball.
"""
