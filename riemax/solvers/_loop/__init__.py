"""The one loop that runs every solver. Start with `run`, which puts the rest together.

- `driver`: the loop. `self_testing`: the same for a solver with its own termination test.
- `slices` runs it from Python, and `one_program` under `jit` or `vmap`.
- `log` keeps the history, and `bar` shows progress.
"""
