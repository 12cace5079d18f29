"""The paper's ten baselines, assembled from a problem's equations.

`compare` trains them beside a hybrid. It belongs to `hybridflow.analysis`, and is imported on use.
"""

import importlib
from typing import Any


def __getattr__(name: str) -> Any:
    if name != "compare":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module("hybridflow.analysis.baseline_study").compare
