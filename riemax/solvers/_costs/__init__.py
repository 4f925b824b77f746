"""Costs that autodiff alone cannot serve.

`with_gradient` takes hand-written derivatives. `from_numpy` calls `numpy_host`, which has
`numpy_differences` for the derivatives that are not given. `differences` are those in JAX.
"""
