"""Solvers: a core that knows no kind of problem, and a folder for each kind.

The core, in the order in which to read it:

- `_state`, `_problem`, `_solver`: what a solver is and sees. `_user_function` makes a problem.
- `_tangent`, `_coordinates`, `_linear_solvers`: linear algebra on a tangent space.
- `_rounding`, `_cost_change`, `_model`: what a step can be seen to gain, and is predicted to.
- `_termination`: when a solve ends. `_loop`: the one loop. `_result`: what it returns.
- `_implicit`, `_inverse`: derivatives of the solution.

`_costs` holds costs that autodiff alone cannot serve, and `_line_search` the step rules. Each of
`_smooth`, `_zeros`, `_least_squares`, `_constrained`, `_nonsmooth` and `_derivative_free` has its
own problem and methods. `_api` holds the entry points, which put a method in the loop.
"""

from riemax.solvers._api import find_zero, least_squares, minimize
from riemax.solvers._constrained.augmented_lagrangian import AugmentedLagrangian
from riemax.solvers._constrained.proximal_gradient import ProximalGradient
from riemax.solvers._costs.from_numpy import from_numpy
from riemax.solvers._costs.with_gradient import with_gradient
from riemax.solvers._derivative_free.cmaes import CMAES
from riemax.solvers._derivative_free.nelder_mead import NelderMead
from riemax.solvers._derivative_free.swarm import ParticleSwarm
from riemax.solvers._least_squares.methods import GaussNewton, LevenbergMarquardt
from riemax.solvers._line_search.backtracking import (
    Armijo,
    Backtracking,
    BarzilaiBorwein,
    FixedStep,
)
from riemax.solvers._line_search.line import Line, Search, StepRule
from riemax.solvers._line_search.wolfe import ExactLineSearch, Wolfe
from riemax.solvers._nonsmooth.proximal_bundle import ProximalBundle
from riemax.solvers._result import Result
from riemax.solvers._smooth.accelerated import AcceleratedLineSearch
from riemax.solvers._smooth.bfgs import BFGS
from riemax.solvers._smooth.conjugate_gradient import ConjugateGradient
from riemax.solvers._smooth.cubic import CubicRegularization
from riemax.solvers._smooth.gradient_descent import GradientDescent
from riemax.solvers._smooth.lbfgs import LBFGS
from riemax.solvers._smooth.trust_regions import TrustRegions
from riemax.solvers._solver import Move, Solver
from riemax.solvers._state import State
from riemax.solvers._zeros.newton import DampedNewton, Newton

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
