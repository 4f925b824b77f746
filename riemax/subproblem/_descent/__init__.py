"""The subproblem by the solvers of `minimize`, after Mor, Shustin and Avron.

- `preconditioners` approximate A, and `metric` makes one into a metric on the sphere.
- `graph` states the problem so that a step takes one product, and `descend` runs a solver on it.
- `rounds` descends from one start after another, until the spectrum certifies a point.
"""
