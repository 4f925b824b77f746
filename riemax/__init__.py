"""Optimization on Riemannian manifolds, in JAX."""

from riemax import optim as optim
from riemax._core.pytree import static as static
from riemax._core.status import Status as Status
from riemax._linalg.operators import Operator as Operator
from riemax._linalg.operators import as_operator as as_operator
from riemax.manifolds import *  # noqa: F403
from riemax.parallel import *  # noqa: F403
from riemax.solvers import *  # noqa: F403
from riemax import subproblem as subproblem
from riemax.subproblem import btrs as btrs
from riemax.subproblem import trs as trs
from riemax.diagnostics import *  # noqa: F403
