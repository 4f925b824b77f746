"""The evidence that a point is a minimum, or that there is none.

`second_order` is the termination test. It tries the Newton step and the direction of negative
curvature of a quadratic `model`, which it finds `by_eigenvectors` or `by_conjugate_gradients`.
`evidence` tells whether floating point can show a minimum there.
"""
