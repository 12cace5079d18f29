"""Dedalus as a prior. No other package imports Dedalus. `d3` is `dedalus.public`.

`prior` and `problem` face the rest of hybridflow. They ask the `service` to run `operations` on
all ranks, and those work on the `system` of a problem from `rewriting` or `translation`.
"""

# This import comes first, so that the other modules find Dedalus loaded and its logging tamed.
from hybridflow.backends.dedalus.imports import d3
from hybridflow.backends.dedalus.prior import DedalusPrior

__all__ = ["DedalusPrior", "d3"]
