"""An answer that has yet to be certified."""

from typing import NamedTuple

from jax import Array


class Candidate(NamedTuple):
    """A point of the unit sphere or ball, with what its method learnt of the spectrum."""

    x: Array
    on_boundary: Array
    lowest: Array  # A lower bound on the eigenvalues; -inf if there is none.
    hard_case: Array
    norm: Array  # A lower bound on the norm of the matrix.
    products: Array
    exhausted: Array  # Whether a budget ran out.
