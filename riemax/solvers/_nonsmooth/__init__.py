"""Costs with kinks. `proximal_bundle` keeps a `bundle` of cuts, which `simplex` minimises."""
