"""A smooth cost with constraints or a penalty.

- `problem`, and `kkt` with its units and Newton's method for its optimality conditions.
- `solver`: what the two methods share.
- `augmented_lagrangian`, whose steps `multipliers` plans, and whose `termination` tests its merit.
- `proximal_gradient`, whose step is `tangent_prox`.
"""
