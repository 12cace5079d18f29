"""The priors. Dedalus and MPI are imported only when `DedalusPrior` is asked for.
May import `spaces` and what that may, but no one discretisation.
"""

from typing import TYPE_CHECKING, Any

from hybridflow.backends.finite_difference import FiniteDifferencePrior
from hybridflow.backends.spectral.prior import SpectralPrior

if TYPE_CHECKING:
    from hybridflow.backends.dedalus import DedalusPrior as DedalusPrior

__all__ = ["FiniteDifferencePrior", "SpectralPrior"]


def __getattr__(name: str) -> Any:
    if name != "DedalusPrior":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from hybridflow.backends.dedalus import DedalusPrior

    return DedalusPrior
