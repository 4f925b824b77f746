"""The minimiser of `x'Ax / 2 + b'x` on the unit sphere or ball, for A and b of size about 1.

It solves `(A - mu) x = -b` for a multiplier mu at or below the lowest eigenvalue of A. The secular
equation `|x(mu)| = 1` gives mu. In the hard case it has no such root: mu is the lowest eigenvalue,
and the eigenvector makes up the length of x. Nocedal and Wright, Numerical Optimization, 4.3.

`by_reduction` and `by_lanczos` each return a `candidate`. Checking and scaling a user's input,
and certifying the answer, are the job of `riemax.subproblem`. `by_cholesky` takes the instances
that those two cannot resolve, unscaled, and gives a bound of its own.
"""
