"""The numerical solvers (spectral, finite volume and Dedalus), and the priors built on them.

A prior is the coarse solver whose steps a hybrid model corrects. `base` has what all priors share,
and `registry` makes one from a name or a file. Each prior is imported on first use, so that Dedalus
and MPI are needed only for `DedalusPrior`.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hybridflow.backends.dedalus import DedalusPrior as DedalusPrior
    from hybridflow.backends.finite_difference import FiniteDifferencePrior
    from hybridflow.backends.spectral.prior import SpectralPrior

__all__ = ["FiniteDifferencePrior", "SpectralPrior"]
_MODULES = {
    "DedalusPrior": "dedalus",
    "FiniteDifferencePrior": "finite_difference",
    "SpectralPrior": "spectral.prior",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
