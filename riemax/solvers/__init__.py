"""Solvers. There are four folders, and each imports only those before it:

1. `_interface`: what a solver is and sees: the problem, the state, `Solver` and `Move`.
2. `_steps`: the parts of a step: line searches, and inner solves on models of the cost.
3. `_loop`: the one loop that runs every solver: stopping, watching, and implicit derivatives.
4. `_methods`: the methods, one a file.

`_api` holds `minimize`, `find_zero` and `least_squares`, which put a method in the loop.
"""

from riemax.solvers import _pickles
from riemax.solvers._api import find_zero, least_squares, minimize
from riemax.solvers._interface.from_numpy import from_numpy
from riemax.solvers._interface.solver import Move, Solver
from riemax.solvers._interface.state import State
from riemax.solvers._interface.with_gradient import with_gradient
from riemax.solvers._loop.result import Result
from riemax.solvers._methods.accelerated import AcceleratedLineSearch
from riemax.solvers._methods.augmented_lagrangian import AugmentedLagrangian
from riemax.solvers._methods.bfgs import BFGS
from riemax.solvers._methods.cmaes import CMAES
from riemax.solvers._methods.conjugate_gradient import ConjugateGradient
from riemax.solvers._methods.cubic import CubicRegularization
from riemax.solvers._methods.gradient_descent import GradientDescent
from riemax.solvers._methods.lbfgs import LBFGS
from riemax.solvers._methods.least_squares import GaussNewton, LevenbergMarquardt
from riemax.solvers._methods.nelder_mead import NelderMead
from riemax.solvers._methods.newton import DampedNewton, Newton
from riemax.solvers._methods.proximal_bundle import ProximalBundle
from riemax.solvers._methods.proximal_gradient import ProximalGradient
from riemax.solvers._methods.swarm import ParticleSwarm
from riemax.solvers._methods.trust_regions import TrustRegions
from riemax.solvers._steps.backtracking import Armijo, Backtracking, BarzilaiBorwein, FixedStep
from riemax.solvers._steps.line_search import Line, Search, StepRule
from riemax.solvers._steps.wolfe import ExactLineSearch, Wolfe

__all__ = [
    "BFGS",
    "CMAES",
    "LBFGS",
    "AcceleratedLineSearch",
    "Armijo",
    "AugmentedLagrangian",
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
    "Line",
    "Move",
    "NelderMead",
    "Newton",
    "ParticleSwarm",
    "ProximalBundle",
    "ProximalGradient",
    "Result",
    "Search",
    "Solver",
    "State",
    "StepRule",
    "TrustRegions",
    "Wolfe",
    "find_zero",
    "from_numpy",
    "least_squares",
    "minimize",
    "with_gradient",
]

_pickles.keep_old_names()
