"""What happens between a call and a manifold's formula.

`shapes` checks arguments against the shapes of a point, `batches` maps a formula over their leading
axes, and `operations` wraps each method in both and compiles it.
"""
