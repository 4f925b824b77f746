"""What a solver is, and what it sees.

- `solver`: the two functions that a solver provides, and `state`: what lies between two steps.
- `problem`: values and derivatives of a cost. `field` and `residual` hold the other two kinds.
- `composite`: a cost with constraints or a penalty. `self_testing`: solvers for such problems.
- `values_only`: a cost that is never differentiated, and the solvers for it.
- `user_function`, `with_gradient`, `from_numpy`: from a user's function to a problem.
- `tangent`, `rounding`, `differences`: the tangent space, rounding errors and finite differences.
"""
