"""Optax transformations that keep parameters on manifolds."""

from riemax.optim._alias import adagrad, adam, adamw, amsgrad, rmsprop, sgd
from riemax.optim._lift import riemannian
from riemax.optim._optimizer import OptimizerState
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
]
