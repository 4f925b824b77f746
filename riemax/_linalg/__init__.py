"""Linear algebra beneath the manifolds and solvers."""
