"""Many solves at once: in chunks, across devices and across machines."""

from riemax.parallel._batched import batched
from riemax.parallel._best import best_of

__all__ = ["batched", "best_of"]
