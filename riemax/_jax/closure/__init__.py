"""A user's function as a pytree: the numbers that it reads are leaves, what it computes is static.

`jax.jit` knows a function by its identity. So a fresh lambda compiles again, a changed global
variable goes unnoticed, and closed-over arrays are baked into the program. A `Closure` is traced on
every call and known by that trace, and its arrays can be traced, batched and differentiated.
`jax.closure_convert` does not serve: it hoists only arrays that are being differentiated, and
returns a new function each time.

- `tracing` makes closures, with JAX's public functions alone.
- `fingerprint` tells whether two traced programs are the same, `literals` makes inputs of the
  numbers written into one, `operations` lists and runs what one does, and `lapack` keeps its
  factorisations from hanging.
"""
