"""The one loop that runs every solver, and derivatives through it.

Start with `run`, which puts the rest together.

- `driver`: the loop. `stopping` says when it pauses, and `review` tests the point there.
- `self_testing`: the loop for a solver with its own test. `composite`: what two of those share.
- `merit_review`: the test of the method of multipliers.
- `slices` runs it from Python, and `one_program` under `jit` or `vmap`. `log` keeps the history.
- `implicit`, `inverse`: derivatives of the solution. `result`: what a solve returns.
"""
