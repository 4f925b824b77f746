"""Solvers: the driver, implicit derivatives, step rules, then one solver a file."""

from riemax.solvers._accelerated import AcceleratedLineSearch
from riemax.solvers._api import find_zero, least_squares, minimize
from riemax.solvers._backtracking import Armijo, Backtracking, BarzilaiBorwein, FixedStep
from riemax.solvers._conjugate_gradient import ConjugateGradient
from riemax.solvers._cubic import CubicRegularization
from riemax.solvers._descent import GradientDescent
from riemax.solvers._lbfgs import LBFGS
from riemax.solvers._least_squares import GaussNewton, LevenbergMarquardt
from riemax.solvers._newton import DampedNewton, Newton
from riemax.solvers._result import Result
from riemax.solvers._solver import Solver, State
from riemax.solvers._swarm import ParticleSwarm
from riemax.solvers._trust_regions import TrustRegions
from riemax.solvers._with_gradient import with_gradient
from riemax.solvers._wolfe import ExactLineSearch, Wolfe

__all__ = [
    "LBFGS",
    "AcceleratedLineSearch",
    "Armijo",
    "Backtracking",
    "BarzilaiBorwein",
    "ConjugateGradient",
    "CubicRegularization",
    "DampedNewton",
    "ExactLineSearch",
    "FixedStep",
    "GaussNewton",
    "GradientDescent",
    "LevenbergMarquardt",
    "Newton",
    "ParticleSwarm",
    "Result",
    "Solver",
    "State",
    "TrustRegions",
    "Wolfe",
    "find_zero",
    "least_squares",
    "minimize",
    "with_gradient",
]
