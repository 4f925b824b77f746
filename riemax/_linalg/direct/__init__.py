"""Sparse direct solves. SuperLU or CHOLMOD does the factoring, on the host and in double precision.

- `fill`, `ordering`, `factor`: the size of a factor, an order that keeps it small, and the factor.
- `cholmod`: the faster library, if it is installed.
- `lanczos`: Ritz pairs of such a factor's inverse.
- `pencil`: factors of `A - shift M`, and the search for a shift just below the spectrum.
- `subproblem`, `eigenpairs`, `normal_equations`: what such factors solve.
- `recent`: keeps orderings and factors between calls.
- `callback`, `root`, `spectrum`: the way in from a compiled program. All else here is NumPy.

These modules import `scipy` alone, which loads its sparse parts when they are first used.
"""
