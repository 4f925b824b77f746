"""Trust-region subproblems: methods for `rx.btrs` and `rx.trs`, preconditioners and the certificate."""

from riemax.subproblem._augmented import Augmented
from riemax.subproblem._dense import Dense
from riemax.subproblem._double_start import DoubleStart
from riemax.subproblem._lanczos import Lanczos
from riemax.subproblem._metric import preconditioned_sphere
from riemax.subproblem._preconditioners import Preconditioner, diagonal, shifted_solve, sketch
from riemax.subproblem._reflection import Reflection
from riemax.subproblem._result import Solution
from riemax.subproblem._verification import certify

__all__ = [
    "Augmented",
    "Dense",
    "DoubleStart",
    "Lanczos",
    "Preconditioner",
    "Reflection",
    "Solution",
    "certify",
    "diagonal",
    "preconditioned_sphere",
    "shifted_solve",
    "sketch",
]
