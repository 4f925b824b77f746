"""Methods that touch a symmetric matrix through products alone.

- `lanczos`: the one Lanczos process. It builds a `tridiagonal` matrix.
- `shifted`: solves with the shifted matrix in its Krylov space.
- `spectrum`: what it shows of the eigenvalues.
- `conjugate_gradients`: the one recurrence for definite systems.
"""
