"""Least squares with a sparse Jacobian.

- `coordinates`: a sparse basis of the tangent space, from the factors of the manifold.
- `pattern`: which entries of the residual depend on which factors.
- `problem`: the Jacobian from a few products, and steps from a factor of its normal equations.
- `choice`: from a problem to its sparse form, always or only if that pays.
"""
