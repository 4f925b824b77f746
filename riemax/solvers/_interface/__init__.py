"""What a solver is, and what it sees.

- `solver`: the two functions that a solver provides, and `state`: what lies between two steps.
- `problem`: values and derivatives of a cost. `field` and `residual` hold the other two kinds.
- `user_function`, `with_gradient`, `from_numpy`: from a user's function to a problem.
- `tangent`, `rounding`, `differences`: the tangent space, rounding errors and finite differences.
"""
