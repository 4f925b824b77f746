"""What every layer shares.

- `pytree`, `tree`: the base of manifolds and solvers, and arithmetic on pytrees of arrays.
- `status`, `checks`, `progress`: how a solve ended, errors for bad input, and the progress bar.
- `arrays`, `arguments`: users' arrays and `args`, from whichever library they come.
- `compilation`, `meshes`, `haste`: `jit` for any mesh, for any of JAX's modes, and for small
  problems.
- `control`, `pool`, `derivatives`: control flow and derivative rules that JAX does not offer.
- `closure`: a user's function as a pytree.
"""
