"""Pose-graph optimisation: the solve is in `solve`, and the sparse linear algebra in `matrices`."""
