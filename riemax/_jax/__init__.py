"""What JAX does not offer, built on its insides. Look here first if a new JAX breaks something.

- `closure`: a user's function as a pytree. `loans`: Python objects that a program calls back.
- `compilation`, `programs`, `meshes`, `unoptimized`: `jit` for any mesh and any of JAX's modes,
  with a bounded cache, and quicker for small problems.
- `control`, `chunks`, `compaction`, `seldom`: loops and branches that stay cheap in a batch.
- `primitives`, `derivatives`: operations of riemax's own, and parts for derivative rules.
"""
