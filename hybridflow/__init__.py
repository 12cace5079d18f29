"""A coarse PDE solver, corrected by a small CNN that is trained with no reference solution.

Write a `Problem` and `solve` it to a tolerance, or `plan` it for many runs. Or choose for yourself:
wrap a prior from `hybridflow.backends` in a `Hybrid`, and `fit` it. `help()` on each of these has
an example.
"""

import importlib
from typing import TYPE_CHECKING, Any

from hybridflow.errors import HybridflowError as HybridflowError
from hybridflow.errors import HybridflowWarning as HybridflowWarning
from hybridflow.errors import InputError as InputError
from hybridflow.errors import InstabilityError as InstabilityError
from hybridflow.errors import UnsupportedError as UnsupportedError
from hybridflow.parallel.launch import echo as echo
from hybridflow.support.scoped import collector_paused

if TYPE_CHECKING:
    from hybridflow.accuracy.planning.planner import plan as plan
    from hybridflow.accuracy.planning.planner import solve as solve
    from hybridflow.analysis.calibration.calibrating import calibrate as calibrate
    from hybridflow.analysis.references import reference as reference
    from hybridflow.analysis.summary import summarise as summarise
    from hybridflow.model import Hybrid as Hybrid
    from hybridflow.problem.equations.tables import Table as Table
    from hybridflow.problem.grid import Axis as Axis
    from hybridflow.problem.problem import Problem as Problem
    from hybridflow.protocols import Prior as Prior
    from hybridflow.simulation.loop import Callback as Callback
    from hybridflow.simulation.trajectory import Trajectory as Trajectory

__version__ = "0.1.0"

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
    "solve": "accuracy.planning.planner",
    "summarise": "analysis.summary",
}
_ERRORS = ["HybridflowError", "InputError", "InstabilityError", "UnsupportedError"]
__all__ = sorted([*_MODULES, *_ERRORS, "HybridflowWarning", "echo"])


def __getattr__(name: str) -> Any:
    if name in ("backends", "baselines", "cases", "protocols"):
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with collector_paused():
        return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
