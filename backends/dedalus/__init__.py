"""Dedalus as a prior, and all of hybridflow's MPI code. `d3` is `dedalus.public`.
May import what `backends` may, and is the only folder to import Dedalus or mpi4py.
"""

from hybridflow.backends.dedalus.imports import d3
from hybridflow.backends.dedalus.prior import DedalusPrior

__all__ = ["DedalusPrior", "d3"]
