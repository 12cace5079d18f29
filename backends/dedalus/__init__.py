"""Dedalus as a prior, and all of hybridflow's MPI code."""

from hybridflow.backends.dedalus.prior import DedalusPrior

__all__ = ["DedalusPrior"]
