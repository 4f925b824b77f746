"""Code written for plain arrays, run on arrays whose types mention a mesh.

JAX refuses a loop whose carry changes type, and on a mesh the type says more than shape and dtype:
how the array is split over `Explicit` axes, and inside `shard_map` which axes it varies over. A
counter that starts from 0 is enough to break the rule. So riemax takes those notes off at the edge
of each compiled function, and puts them back on its results.

A user's function gets them back for as long as it runs. It is `sealed`, since the values that a
derivative keeps would carry them into the solver's loops.

- `explicit` does this for `Explicit` axes.
- `manual` does it inside `shard_map`.
- `devices` counts those of a program that is being lowered, and `partition` spreads a kernel's
  batch over them.
"""
