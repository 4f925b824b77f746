"""Optimization on Riemannian manifolds, in JAX."""

import importlib as _importlib
import typing as _typing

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

__version__ = "0.1.0"

if _typing.TYPE_CHECKING:
    from riemax import applications as applications
else:

    def __getattr__(name: str) -> object:
        # On first use, since it is written on this module and imports JAX's sparse matrices, which load slowly.
        if name == "applications":
            return _importlib.import_module("riemax.applications")
        raise AttributeError(f"module 'riemax' has no attribute {name!r}")
