"""A coarse PDE solver, corrected by a small CNN that is trained with no reference solution."""

from hybridflow.errors import (
    HybridflowError,
    HybridflowWarning,
    InputError,
    InstabilityError,
    UnsupportedError,
)
from hybridflow.grid import Axis
from hybridflow.launch import echo
from hybridflow.model import Hybrid
from hybridflow.problem import Problem
from hybridflow.protocols import Prior
from hybridflow.references import reference
from hybridflow.summary import summarise
from hybridflow.trajectory import Trajectory

__version__ = "0.1.0"
__all__ = [
    "Axis",
    "Hybrid",
    "HybridflowError",
    "HybridflowWarning",
    "InputError",
    "InstabilityError",
    "Prior",
    "Problem",
    "Trajectory",
    "UnsupportedError",
    "echo",
    "reference",
    "summarise",
]
