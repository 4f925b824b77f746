"""The parts that a step is made of.

- Along a line: `line_search` is the interface; `backtracking` and `wolfe` hold the rules.
- On a model of the cost: `model` is what they share; `truncated_cg`, `global_step`, `cubic_model`
  and `jacobian` each minimise one kind; `curvature` reads Newton's step off the Hessian.
- With constraints or kinks: `kkt` has units and Newton's method for the KKT conditions;
  `multipliers` plans the steps of an augmented Lagrangian; `tangent_prox` is the proximal step;
  `bundle` is a model of cuts, which `simplex` minimises.
- Without derivatives: `direct_search`.
- Judging a step: `cost_change`.
- Linear algebra on a tangent space: `linear_solvers`, `coordinates`, `preconditioner`, `pivot`.
"""
