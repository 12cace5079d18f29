"""Dedalus as a prior, and the lifting of its problems to torch. No other package imports Dedalus.

`solver` has `build_solver`, and `prior` has `DedalusPrior`. A problem comes from a user's script
(`rewriting`) or from text (`translation`). `unknowns` reads its left side, and `expressions` lifts
its right side to a program of `backends.lifted`. `internals` alone reads what Dedalus does not make
public. `d3` is `dedalus.public`.
"""

# This import comes first, so that the other modules find Dedalus loaded and its logging tamed.
from hybridflow.backends.dedalus.imports import d3
from hybridflow.backends.dedalus.prior import DedalusPrior
from hybridflow.backends.dedalus.solver import build_solver

__all__ = ["DedalusPrior", "build_solver", "d3"]
