"""The Dedalus spectral solver as a prior. No other package imports Dedalus.

The modules `prior` and `problem` face the rest of hybridflow. They ask `service` to run the
computations in `operations` on all MPI ranks. Those work on the equations `M dt(y) + L y = F` in
`system`, which come from a user's script (`rewriting`) or from text (`translation`). `d3` is
`dedalus.public`.
"""

# This import comes first, so that the other modules find Dedalus loaded and its logging tamed.
from hybridflow.backends.dedalus.imports import d3
from hybridflow.backends.dedalus.prior import DedalusPrior
from hybridflow.backends.dedalus.solver import build_solver

__all__ = ["DedalusPrior", "build_solver", "d3"]
