"""A coarse PDE solver, corrected by a small CNN that is trained with no reference solution.

Write a `Problem`, `plan` it for a tolerance, and roll it out. Or choose for yourself: wrap a prior
from `hybridflow.backends` in a `Hybrid`, and `fit` it. `help()` on each of these has an example.
"""

import importlib
from typing import TYPE_CHECKING, Any

from hybridflow.errors import (
    HybridflowError,
    HybridflowWarning,
    InputError,
    InstabilityError,
    UnsupportedError,
)
from hybridflow.parallel.launch import echo

if TYPE_CHECKING:
    from hybridflow.accuracy.planning.planner import plan
    from hybridflow.analysis.calibration.calibrating import calibrate
    from hybridflow.analysis.references import reference
    from hybridflow.analysis.summary import summarise
    from hybridflow.model import Hybrid
    from hybridflow.problem.equations.tables import Table
    from hybridflow.problem.grid import Axis
    from hybridflow.problem.problem import Problem
    from hybridflow.protocols import Prior
    from hybridflow.simulation.loop import Callback
    from hybridflow.simulation.trajectory import Trajectory

__version__ = "0.1.0"
__all__ = [
    "Axis",
    "Callback",
    "Hybrid",
    "HybridflowError",
    "HybridflowWarning",
    "InputError",
    "InstabilityError",
    "Prior",
    "Problem",
    "Table",
    "Trajectory",
    "UnsupportedError",
    "calibrate",
    "echo",
    "plan",
    "reference",
    "summarise",
]

# These need torch, which takes seconds to import. So each is imported on first use.
_MODULES = {
    "Axis": "problem.grid",
    "Callback": "simulation.loop",
    "Hybrid": "model",
    "Prior": "protocols",
    "Problem": "problem.problem",
    "Table": "problem.equations.tables",
    "Trajectory": "simulation.trajectory",
    "calibrate": "analysis.calibration.calibrating",
    "plan": "accuracy.planning.planner",
    "reference": "analysis.references",
    "summarise": "analysis.summary",
}


def __getattr__(name: str) -> Any:
    if name in ("backends", "baselines", "cases", "protocols"):
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
