"""The parts that a step is made of.

- Along a line: `line_search` is the interface; `backtracking` and `wolfe` hold the rules.
- On a model of the cost: `model` is what they share; `truncated_cg`, `global_step`, `cubic_model`
  and `jacobian` each minimise one kind; `curvature` reads Newton's step off the Hessian.
- Judging a step: `cost_change`.
- Linear algebra on a tangent space: `linear_solvers`, `coordinates`, `preconditioner`, `pivot`.
"""
