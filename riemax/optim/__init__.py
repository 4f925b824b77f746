"""Optax transformations that keep parameters on manifolds.

`_alias` holds the optimizers, which `_optimizer` builds from the update rules in `_rules`. `_lift`
puts any optax transformation on a manifold. `_assign` matches manifolds to parameters, `_layout`
reads their arrays as points, and `_start` makes first points. `_learned` carries points along
with a manifold that is being trained, and `_rows` steps a part of a table.
"""

from riemax.optim._alias import adagrad, adam, adamw, amsgrad, rmsprop, sgd
from riemax.optim._lift import riemannian
from riemax.optim._optimizer import OptimizerState
from riemax.optim._rows import step_rows
from riemax.optim._start import initializer, nearest

__all__ = [
    "OptimizerState",
    "adagrad",
    "adam",
    "adamw",
    "amsgrad",
    "initializer",
    "nearest",
    "riemannian",
    "rmsprop",
    "sgd",
    "step_rows",
]
