"""Trust-region subproblems: methods for `rx.btrs` and `rx.trs`, preconditioners and the certificate."""

from riemax.subproblem._api import btrs, trs
from riemax.subproblem._dense import Dense
from riemax.subproblem._lanczos import Lanczos
from riemax.subproblem._result import Solution

__all__ = ["Dense", "Lanczos", "Solution", "btrs", "trs"]
