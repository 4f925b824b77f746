"""Many solves at once: in chunks, across devices and across machines.

`_batched` maps a solve over a large batch, in `_chunks`, on the devices of `_mesh` or the cores of
`_threads`. `_best` keeps the best of many starts.
"""

from riemax.parallel._batched import batched
from riemax.parallel._best import best_of

__all__ = ["batched", "best_of"]
