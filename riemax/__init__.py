"""Optimization on Riemannian manifolds, in JAX."""

from riemax._core.pytree import static as static
from riemax._core.status import Status as Status
from riemax.manifolds import *  # noqa: F403
