"""What every layer shares.

- `pytree`, `tree`: the base of manifolds and solvers, and arithmetic on pytrees of arrays.
- `status`, `checks`, `progress`: how a solve ended, errors for bad input, and the progress bar.
- `arrays`, `arguments`: users' arrays and `args`, from whichever library they come. `digits`,
  `labels` and `ambiguity` refuse those that a conversion would change.
"""
