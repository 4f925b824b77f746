"""When a solve ends, and with which status.

`stopping` says when the loop pauses. `second_order` tests the point there, with the Newton step and
the direction of negative curvature that `curvature` finds.
"""
