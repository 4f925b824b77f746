"""Convex terms with a kink, for `rx.minimize(..., penalty=)`. Each comes with its proximal map."""

from riemax.penalties._base import Penalty
from riemax.penalties._norms import L1, GroupL1, Nuclear

__all__ = ["L1", "GroupL1", "Nuclear", "Penalty"]
