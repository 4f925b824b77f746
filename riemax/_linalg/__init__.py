"""Numerical linear algebra. It takes arrays and products, and knows no manifold, solver or status.

- `operators`: one type for dense, sparse and matrix-free matrices, on `sparse` and on the four
  modules `*_product`.
- `forms`: quadratic forms and products in a user's function.
- `matrix`, `orthonormal`, `svd`, `small_svd`, `matrix_functions`, `pencil`: small dense matrices.
- `direct`: sparse factorisations, on the host.
- `krylov`: Lanczos's method and conjugate gradients.
- `trust_region`: the minimiser of a quadratic on the unit sphere or ball.
"""
