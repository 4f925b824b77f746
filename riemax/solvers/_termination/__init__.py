"""The evidence that a point is a minimum, or that there is none.

`second_order` is the termination test. It tries the Newton step and the direction of negative
curvature that `curvature` finds. `evidence` tells whether floating point can show a minimum there.
"""
