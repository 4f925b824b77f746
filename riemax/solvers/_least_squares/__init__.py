"""Sums of squares: their `problem`, and the `methods` of Gauss-Newton and Levenberg-Marquardt.

A step is a linear fit with the `jacobian`, which may be `sparse`.
"""
