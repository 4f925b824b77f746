"""Numerical linear algebra. It takes arrays and products, and knows no manifold, solver or status.

- `operators`: one type for dense, sparse and matrix-free matrices, on `sparse`, `sparse_product`
  and `host_product`.
- `matrix`, `orthonormal`, `svd`, `matrix_functions`, `pencil`: small dense matrices.
- `krylov`: Lanczos's method and conjugate gradients.
- `trust_region`: the minimiser of a quadratic on the unit sphere or ball.
"""
