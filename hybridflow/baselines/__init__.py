"""The ten neural solvers that the paper compares with, assembled from a problem's equations.

Each has a module that names its source and its loss. Seven are networks of the coordinates, built
on `pinn.Pinn`, and three are networks on the grid, built on `gridded.GridBaseline`.

`compare` trains them beside a hybrid. It belongs to `hybridflow.analysis`, and is imported on use.
"""

import importlib
from typing import Any


def __getattr__(name: str) -> Any:
    if name != "compare":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module("hybridflow.analysis.baseline_study").compare
