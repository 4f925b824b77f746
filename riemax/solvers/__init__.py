"""Solvers: the driver, step rules, then one solver a file."""

from riemax.solvers._api import minimize
from riemax.solvers._conjugate_gradient import ConjugateGradient
from riemax.solvers._descent import GradientDescent
from riemax.solvers._line_search import Armijo
from riemax.solvers._result import Result
from riemax.solvers._solver import Solver, State
from riemax.solvers._trust_regions import TrustRegions
from riemax.solvers._wolfe import Wolfe

__all__ = [
    "Armijo",
    "ConjugateGradient",
    "GradientDescent",
    "Result",
    "Solver",
    "State",
    "TrustRegions",
    "Wolfe",
    "minimize",
]
