"""The one loop that runs every solver. Start with `run`, which puts the rest together.

- `driver`: the loop. `stopping` holds the tolerances at which it pauses.
- `slices` runs it from Python, and `one_program` under `jit` or `vmap`.
- `log` keeps the history, and `bar` shows progress.
"""
