"""Optax transformations that keep parameters on manifolds.

`_alias` and `_matrices` hold the optimizers, which `_optimizer` builds from the update rules in
`_rules`. `_lift` puts any optax transformation on a manifold. All end in `_transformation`,
which adds the `_masters` of half precision.

`_assign` matches manifolds to parameters, `_axes` and `_layout` read their arrays as points, and
`_start` makes first points. `_learned` carries points along with a manifold that is being trained,
and `_rows` steps a part of a table.
"""

from riemax.optim._alias import adagrad, adam, adamw, amsgrad, rmsprop, sgd
from riemax.optim._axes import Axes
from riemax.optim._lift import riemannian
from riemax.optim._masters import MasterWeights
from riemax.optim._matrices import hyperball, muon
from riemax.optim._optimizer import OptimizerState
from riemax.optim._rows import step_rows
from riemax.optim._start import initializer, nearest

__all__ = [
    "Axes",
    "MasterWeights",
    "OptimizerState",
    "adagrad",
    "adam",
    "adamw",
    "amsgrad",
    "hyperball",
    "initializer",
    "muon",
    "nearest",
    "riemannian",
    "rmsprop",
    "sgd",
    "step_rows",
]
